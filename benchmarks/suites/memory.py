"""The memory of a default run of two parallel chains at d = 4096."""

from pathlib import Path

import pymc as pm

from benchmarks import models
from benchmarks.our_steps import QUIET, default_step, peak_gigabytes
from benchmarks.suite import Job, Result, Results, Suite, markdown_table

_FORMS = {"gi-centred": "`reparameterize=False`", "gi": "`reparameterize=True`"}


def _jobs(quick: bool) -> list[Job]:
    return [] if quick else [Job("cox-long", name, seconds=150, cores=2) for name in _FORMS]


def _run(job: Job) -> Result:
    with models.build(job.model, centered=job.sampler == "gi-centred"):
        pm.sample(step=default_step(job.model), chains=2, cores=2, random_seed=1, **QUIET)
    return {"peak_gigabytes": peak_gigabytes()}


def _report(results: Results, folder: Path) -> dict[str, str]:
    rows = [[_FORMS[name], result["peak_gigabytes"]] for (_, name), result in results.items()]
    run = "Two parallel chains on cox-long (d = 4096), with default settings:"
    return {
        "memory": f"{run}\n\n{markdown_table(['`gp.Latent` with', 'Largest process, GB'], rows)}"
    }


SUITE = Suite(timed=False, jobs=_jobs, run=_run, report=_report)
