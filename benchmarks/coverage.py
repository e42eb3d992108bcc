"""How often mean_cv ± 1.96 mcse_cv holds the true mean, on targets far from Gaussian."""

import warnings
from pathlib import Path

import numpy as np
import pymc as pm
from pymc.distributions import transforms
from scipy import special, stats

import pymc_gi as gi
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


def jobs(quick: bool) -> list[Job]:
    settings = {"runs": 3 if quick else 200, "tune": 500, "draws": max(LENGTHS)}
    names = ["jump"] if quick else TARGETS
    return [Job(name, "GIMALA", settings, 15 if quick else 100) for name in names]


def run(job: Job) -> Result:
    with pm.Model(), warnings.catch_warnings():
        # The boundary and the jump rule out the score, and each estimate says so.
        warnings.simplefilter("ignore", gi.EstimatorWarning)
        truths = TARGETS[job.model]()
        found: dict[tuple[str, int], list] = {(name, n): [] for name in truths for n in LENGTHS}
        for idata in independent_runs(gi.GIMALA(), job.settings, CHAINS):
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
    stored = [results[name, "GIMALA"] for name in TARGETS if (name, "GIMALA") in results]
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
        f"{settings['runs']} runs of `GIMALA()`, each of {CHAINS} chains with {settings['tune']} "
        "tuning draws, pooled over the elements of a quantity. The plain mean's intervals use "
        "`mcse_mean`. The last column is its mean squared error over that of `mean_cv`."
    )
    return {"coverage": f"{caption}\n\n{markdown_table(header, rows)}"}


SUITE = Suite(timed=False, jobs=jobs, run=run, report=report)
