"""Counts nutpie's gradients and ESS on the models where it is too slow to time in full."""

from pathlib import Path

import numpy as np

from benchmarks import models
from benchmarks.fast_densities import fast_density
from benchmarks.runs import Run, average, summarise
from benchmarks.score_control import correct_field
from benchmarks.suite import Job, Result, Results, Suite, markdown_table

COUNTED_MODELS = (*models.LEARNED[::-1], *models.COX)


def _jobs(quick: bool) -> list[Job]:
    if quick:
        return [Job("learned-heart", "nutpie-diag", {"tune": 100, "draws": 100}, seconds=20)]
    # None is nutpie's default length of tuning.
    settings = {"tune": None, "draws": 1000}
    diagonal = [Job(model, "nutpie-diag", settings, seconds=300) for model in COUNTED_MODELS]
    low_rank = [Job(model, "nutpie-low-rank", settings, seconds=300) for model in models.LEARNED]
    return diagonal + low_rank


def _run(job: Job) -> Result:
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
    trace = nutpie.sample(
        compiled, chains=1, seed=1, adaptation=adaptation, progress_bar=False, **job.settings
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
    return summarise([run])


def _report(results: Results, figures: Path) -> dict[str, str]:
    columns = ("tuning_gradients", "kept_gradients", "divergences", "min_ess")
    header = ["Model", "Sampler", "Gradients, tuning", "Gradients, kept", "Divergences", "Min ESS"]
    rows = [[*key, *(result[name][0] for name in columns)] for key, result in results.items()]
    return {"nutpie_counts": markdown_table(header, rows)}


SUITE = Suite(timed=False, jobs=_jobs, run=_run, report=_report)
