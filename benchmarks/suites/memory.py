"""The memory of a default run of two parallel chains at d = 4096."""

from pathlib import Path

import pymc as pm

from benchmarks import models
from benchmarks.our_steps import QUIET, default_step, peak_gigabytes
from benchmarks.suite import Job, Result, Results, Suite


def _jobs(quick: bool) -> list[Job]:
    return [] if quick else [Job("cox-long", "gi", seconds=200, cores=2)]


def _run(job: Job) -> Result:
    with models.build(job.model):
        pm.sample(step=default_step(job.model), chains=2, cores=2, random_seed=1, **QUIET)
    return {"peak_gigabytes": peak_gigabytes()}


def _report(results: Results, folder: Path) -> dict[str, str]:
    peak = results["cox-long", "gi"]["peak_gigabytes"]
    run = "two parallel chains on cox-long (d = 4096) with default settings"
    return {"memory": f"The largest process of {run} peaks at {peak:.2f} GB."}


SUITE = Suite(timed=False, jobs=_jobs, run=_run, report=_report)
