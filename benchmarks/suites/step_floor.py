"""One transition against its floor: a symmetric product and a likelihood gradient."""

import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.linalg import blas
from scipy.special import expit

from benchmarks import models
from benchmarks.our_steps import time_steps
from benchmarks.suite import Job, Result, Results, Suite, markdown_table


def _jobs(quick: bool) -> list[Job]:
    lengths = {"tune": 40, "draws": 40, "steps_per_draw": 50}
    # Both kernels have full numerical rank, so the step gets no shortcut.
    jobs = [Job("gp-german", "gi", lengths, seconds=20), Job("cox-short", "gi", lengths, 70)]
    return jobs[:1] if quick else jobs


def _median_seconds(function: Callable[[], object]) -> float:
    return float(np.median(timeit.repeat(function, number=10, repeat=11)) / 10)


def _run(job: Job) -> Result:
    result = time_steps(job.model, **job.settings)
    field = models.fixed_field(job.model)
    y = field.observed.astype(float)
    x = np.random.default_rng(0).standard_normal(len(y))
    mean = expit if field.likelihood == "bernoulli" else np.exp
    matrix = np.asfortranarray(field.covariance())
    narrow_matrix, narrow_x = matrix.astype(np.float32), x.astype(np.float32)
    gradient = _median_seconds(lambda: y - mean(x))
    product = _median_seconds(lambda: blas.dsymv(1, matrix, x))
    narrow_product = _median_seconds(lambda: blas.ssymv(1, narrow_matrix, narrow_x))
    return result | {
        "d": len(y),
        "floor_seconds": product + gradient,
        "float32_floor_seconds": narrow_product + gradient,
    }


def _report(results: Results, folder: Path) -> dict[str, str]:
    header = ["Model", "d", "Step, ms", "Floor, ms", "Floor in float32, ms", "Step over floor"]
    times = ("step_seconds", "floor_seconds", "float32_floor_seconds")
    rows = [
        [model, row["d"], *(1000 * row[key] for key in times), row[times[0]] / row[times[1]]]
        for (model, _), row in results.items()
    ]
    return {"step_floor": markdown_table(header, rows)}


SUITE = Suite(timed=True, jobs=_jobs, run=_run, report=_report)
