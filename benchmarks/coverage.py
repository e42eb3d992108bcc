"""How often mean_cv ± 1.96 mcse_cv holds the true mean, on targets far from Gaussian."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
from pymc.distributions import transforms
from scipy import special, stats

import pymc_gi as gi
from benchmarks.exchangeable import add_field
from benchmarks.suite import Job, Result, Results, Suite, markdown_table
from benchmarks.variance_reduction import independent_runs

LENGTHS = (200, 1000)
CHAINS = 2
_JUMP = 0.3
_TAIL = "tail probability"
Truths = dict[str, np.ndarray]


def _transformed() -> Truths:
    shapes, weights = np.array([3.0, 8.0]), np.array([2.0, 4.0, 6.0])
    rate = pm.Gamma("log", shapes, 2)
    share = pm.Beta("logit", shapes, 5)
    pm.TruncatedNormal("interval", [0, 1], 1, lower=-1, upper=2)
    pm.Dirichlet("simplex", weights)
    pm.Normal("ordered", shape=2, transform=transforms.ordered, initval=[-1, 1])
    pm.SkewNormal("untransformed", alpha=[2, -3])
    pm.Deterministic("Deterministic", rate * share)
    return {
        "untransformed": stats.skewnorm.mean([2, -3]),
        "log": shapes / 2,
        "logit": shapes / (shapes + 5),
        "interval": stats.truncnorm.mean([-1, -2], [2, 1], loc=[0, 1]),
        "simplex": weights / weights.sum(),
        "ordered": np.array([-1, 1]) / np.sqrt(np.pi),
        "Deterministic": shapes / 2 * shapes / (shapes + 5),
        _TAIL: stats.gamma.sf(3, shapes, scale=0.5),
    }


def _boundary() -> Truths:
    pm.HalfNormal("hard boundary", shape=2, default_transform=None)
    return {"hard boundary": np.full(2, np.sqrt(2 / np.pi))}


def _jump() -> Truths:
    pm.Potential("bonus", _JUMP * (pm.Normal("jump", shape=2) > 0).sum())
    return {"jump": np.full(2, np.sqrt(2 / np.pi) * (2 * special.expit(_JUMP) - 1))}


TARGETS = {"transformed": _transformed, "boundary": _boundary, "jump": _jump}
FIELDS = {
    "small-field": partial(add_field, "field of 3 sites", 3),
    "larger-field": partial(add_field, "field of 40 sites", 40, intercept_sd=2.0),
}


def jobs(quick: bool) -> list[Job]:
    settings = {"runs": 3 if quick else 200, "tune": 500, "draws": max(LENGTHS)}
    if quick:
        return [Job("jump", "GIMALA", settings, 15)]
    steps = dict.fromkeys(TARGETS, "GIMALA") | dict.fromkeys(FIELDS, "LatentGaussianGIMALA")
    return [Job(name, step, settings, 100) for name, step in steps.items()]


def run(job: Job) -> Result:
    with pm.Model(), warnings.catch_warnings():
        # The boundary and the jump rule out the score, and each estimate says so.
        warnings.simplefilter("ignore", gi.EstimatorWarning)
        truths = (TARGETS | FIELDS)[job.model]()
        found: dict[tuple[str, int], list] = {(name, n): [] for name in truths for n in LENGTHS}
        for idata in independent_runs(getattr(gi, job.sampler)(), job.settings, CHAINS):
            for length in LENGTHS:
                start = idata.isel(draw=slice(length))
                results = dict(gi.estimate(start).children)
                if _TAIL in truths:
                    results[_TAIL] = gi.expectation(start, gi.TailProbability("log", 3.0))
                for name in truths:
                    keys = ("mean", "mcse_mean", "mean_cv", "mcse_cv")
                    found[name, length].append([results[name][key].to_numpy() for key in keys])

    rows = []
    for (name, length), runs in found.items():
        mean, error, mean_cv, error_cv = np.moveaxis(runs, 1, 0)
        miss, miss_cv = mean - truths[name], mean_cv - truths[name]
        rows.append(
            {
                "name": name,
                "draws": length,
                "intervals": miss.size,
                "coverage": np.mean(np.abs(miss_cv) <= 1.96 * error_cv),
                "plain_coverage": np.mean(np.abs(miss) <= 1.96 * error),
                "factor": np.median(np.mean(miss**2, axis=0) / np.mean(miss_cv**2, axis=0)),
            }
        )
    return {"rows": rows}


def report(results: Results, figures: Path) -> dict[str, str]:
    stored = list(results.values())
    rows = [
        [
            row["name"],
            row["draws"],
            row["intervals"],
            f"{row['coverage']:.1%}",
            f"{row['plain_coverage']:.1%}",
            row["factor"],
        ]
        for result in stored
        for row in result["rows"]
    ]
    settings = stored[0]["settings"]
    header = ["Quantity", "Draws a chain", "Intervals", "Covered", "Plain mean", "Error factor"]
    caption = (
        f"{settings['runs']} runs, each of {CHAINS} chains with {settings['tune']} tuning draws, "
        "pooled over the elements of a quantity. The fields have Poisson counts, and the larger an "
        "intercept; they are sampled by `LatentGaussianGIMALA()`, and the rest by `GIMALA()`. The "
        "plain mean's intervals use `mcse_mean`. The last column is its mean squared error over "
        "that of `mean_cv`."
    )
    return {"coverage": f"{caption}\n\n{markdown_table(header, rows)}"}


SUITE = Suite(timed=False, jobs=jobs, run=run, report=report)
