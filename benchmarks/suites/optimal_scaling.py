"""The curves of the paper's Theorem 4."""

from pathlib import Path

import numpy as np

import pymc_gi as gi
from benchmarks import figures
from benchmarks.suite import Job, Result, Results, Suite


def _jobs(quick: bool) -> list[Job]:
    return [Job("near-gaussian", "gi", {"epsilons": [0.001, 0.003, 0.01, 0.03, 0.1, 0.3]}, 5)]


def _run(job: Job) -> Result:
    sizes = np.unique(np.geomspace(1, 100_000, 41).round().astype(int))
    epsilons = job.settings["epsilons"]
    curves = np.array([[gi.optimal_scaling(d, epsilon) for d in sizes] for epsilon in epsilons])
    return {"d": sizes, "gamma": curves[..., 0].round(4), "acceptance": curves[..., 1].round(4)}


def _report(results: Results, folder: Path) -> dict[str, str]:
    (result,) = results.values()
    figure, axes = figures.panels(1, 2, height=3.6)
    titles = {"acceptance": "Acceptance rate at the best γ", "gamma": "The best γ"}
    for axis, (key, title) in zip(axes, titles.items(), strict=True):
        for epsilon, curve in zip(result["settings"]["epsilons"], result[key], strict=True):
            axis.semilogx(result["d"], curve, label=f"ε = {epsilon}")
        axis.set(title=title, xlabel="d")
    axes[0].axhline(0.574, color="black", linestyle=":", label="MALA's 0.574")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    description = "The best acceptance rate and γ against the dimension"
    return {"optimal_scaling": figures.save(figure, folder, "optimal_scaling", description)}


SUITE = Suite(timed=False, jobs=_jobs, run=_run, report=_report)
