"""Two chains, one after the other and side by side."""

from pathlib import Path

import numpy as np
import pymc as pm

from benchmarks import models
from benchmarks.clock import clock
from benchmarks.our_steps import QUIET, default_step
from benchmarks.suite import Job, Result, Results, Suite, markdown_table


def _jobs(quick: bool) -> list[Job]:
    if quick:
        return []
    repeats = {"logistic-heart": 3, "gp-heart": 2, "gp-german": 1}
    return [Job(model, "gi", {"repeats": repeats[model]}, 50, cores=2) for model in repeats]


def _seconds(name: str, cores: int, seed: int, **lengths: int) -> float:
    with models.build(name), clock() as timer:
        step = default_step(name)
        pm.sample(step=step, chains=2, cores=cores, random_seed=seed, **lengths, **QUIET)
    return timer.seconds


def _run(job: Job) -> Result:
    # The first call in a process also imports modules.
    _seconds(job.model, 1, 0, tune=10, draws=10)
    seeds = range(job.settings["repeats"])
    pairs = [[_seconds(job.model, cores, seed) for cores in (1, 2)] for seed in seeds]
    return dict(zip(("one_core_seconds", "two_core_seconds"), np.median(pairs, 0), strict=True))


def _report(results: Results, folder: Path) -> dict[str, str]:
    header = ["Model", "Runs", "`cores=1`, s", "`cores=2`, s", "Ratio"]
    rows = []
    for (model, _), result in results.items():
        one, two = result["one_core_seconds"], result["two_core_seconds"]
        rows.append([model, result["settings"]["repeats"], one, two, two / one])
    return {"two_cores": markdown_table(header, rows)}


SUITE = Suite(timed=True, jobs=_jobs, run=_run, report=_report)
