"""Counts nutpie's gradients and ESS on the models where it is too slow to time in full."""

from pathlib import Path

import numpy as np

from benchmarks import models
from benchmarks.comparison import NUTPIE_MODES
from benchmarks.fast_densities import fast_density
from benchmarks.runs import Run, average, lengths_in, summarise
from benchmarks.score_control import correct_field
from benchmarks.suite import Job, Result, Results, Suite, markdown_table

_COUNTED = {
    "cox-long": (300, 3, 1),
    "cox-short": (200, 3, 0),
    "learned-cox32": (150, 3, 1),
    "learned-ripley": (80, 8, 3),
    "learned-heart": (80, 1, 3),
}
"""A run's rough seconds, and the runs of each mode."""


def _jobs(quick: bool) -> list[Job]:
    if quick:
        settings = {"repeats": 1, "tune": 100, "draws": 100}
        return [Job("learned-heart", "nutpie-diag", settings, seconds=20)]
    return [
        Job(model, mode, {"repeats": repeats}, seconds * repeats)
        for model, (seconds, *runs) in _COUNTED.items()
        for mode, repeats in zip(NUTPIE_MODES, runs, strict=True)
        if repeats
    ]


def _run(job: Job) -> Result:
    return summarise([_count(job, seed + 1) for seed in range(job.settings["repeats"])])


def _count(job: Job, seed: int) -> Run:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    density = fast_density(job.model)
    size = len(density.start)

    def log_density(position: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            return density(position)

    def jittered_start(seed: int) -> np.ndarray:
        return density.start + np.random.default_rng(seed).uniform(-1, 1, size)

    compiled = from_pyfunc(
        size,
        lambda: log_density,
        lambda *seeds: lambda position: {"x": density.reported(position)},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=jittered_start,
    )
    adaptation = job.sampler.removeprefix("nutpie-").replace("-", "_")
    lengths = lengths_in(job.settings)
    trace = nutpie.sample(
        compiled, chains=1, seed=seed, adaptation=adaptation, progress_bar=False, **lengths
    )
    draws = trace.posterior["x"].to_numpy()[0]
    counts = {
        "tuning_gradients": int(trace.warmup_sample_stats["n_steps"].sum()),
        "kept_gradients": int(trace.sample_stats["n_steps"].sum()),
        "divergences": int(trace.sample_stats["diverging"].sum()),
    }
    run = Run(draws, counts)
    if job.model in models.COX:
        field = models.fixed_field(job.model)
        run.reduced = average(correct_field(draws, field, field.covariance()))
    return run


def _report(results: Results, figures: Path) -> dict[str, str]:
    columns = ("tuning_gradients", "kept_gradients", "divergences", "min_ess")
    header = ["Model", "Sampler", "Runs"]
    header += ["Gradients, tuning", "Gradients, kept", "Divergences", "Min ESS"]
    rows = [
        [*key, len(result["min_ess"]), *(float(np.mean(result[name])) for name in columns)]
        for key, result in results.items()
    ]
    return {"nutpie_counts": markdown_table(header, rows)}


SUITE = Suite(timed=False, jobs=_jobs, run=_run, report=_report)
