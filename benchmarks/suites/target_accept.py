"""How each step's efficiency depends on `target_accept`."""

from pathlib import Path

import numpy as np

import pymc_gi as gi
from benchmarks import figures, models
from benchmarks.ess import minimum_ess
from benchmarks.our_steps import paper_chains
from benchmarks.runs import flatten
from benchmarks.suite import Job, Result, Results, Suite, markdown_table

_TITLES = {
    "gi-mala": "GIMALA",
    "gi-rwm": "GIRWM",
    "gi-site": 'LatentGaussianGIMALA, "site"',
    "gi-scalar": 'LatentGaussianGIMALA, "scalar"',
}
_TARGETS = [0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95]


def _jobs(quick: bool) -> list[Job]:
    settings = {"targets": _TARGETS, "repeats": 2, "tune": 4000, "draws": 10_000}
    general, fields = ("logistic-heart", "mesquite", "eight_schools"), ("gp-heart", "gp-ripley")
    chosen = {"gi-mala": general, "gi-rwm": general, "gi-site": fields, "gi-scalar": fields}
    jobs = [Job(model, sampler, settings, 40) for sampler in chosen for model in chosen[sampler]]
    return [] if quick else jobs


def _run(job: Job) -> Result:
    names = models.reported_variables(job.model)
    efficiency, acceptance, gamma = [], [], []
    for target in job.settings["targets"]:
        options = {"target_accept": target, "steps_per_draw": 1, "record": False}
        with models.build(job.model):
            if job.model in models.FIXED_FIELDS:
                step = gi.LatentGaussianGIMALA(curvature=job.sampler.removeprefix("gi-"), **options)
            else:
                step = (gi.GIMALA if job.sampler == "gi-mala" else gi.GIRWM)(**options)
            trace = paper_chains(step, job.settings)
        chains = [trace.posterior.isel(chain=[index]) for index in range(job.settings["repeats"])]
        ess = np.mean([minimum_ess(flatten(chain, names)) for chain in chains])
        efficiency.append(ess / job.settings["draws"])
        acceptance.append(float(trace.sample_stats["gi_accept_prob"].mean()))
        gamma.append(float(trace.sample_stats["gi_gamma"].mean()))
    return {"ess_per_step": efficiency, "acceptance": acceptance, "gamma": gamma}


def _report(results: Results, folder: Path) -> dict[str, str]:
    figure, axes = figures.panels(2, 2, height=2.8, sharex=True)
    rows = []
    for (model, sampler), result in results.items():
        targets, efficiency = result["settings"]["targets"], np.array(result["ess_per_step"])
        axis = axes[list(_TITLES).index(sampler)]
        axis.plot(targets, efficiency, "o-", label=model)
        axis.legend(fontsize=8)
        best = efficiency.argmax()
        at_best = [targets[best], result["acceptance"][best], result["gamma"][best]]
        share = efficiency[targets.index(0.8)] / efficiency[best]
        rows.append([_TITLES[sampler], model, *at_best, f"{share:.0%}"])
    for axis, title in zip(axes, _TITLES.values(), strict=True):
        axis.set(title=title, ylim=(0, 1.1 * axis.get_ylim()[1]))
    figure.supxlabel("target_accept")
    figure.supylabel("Minimum ESS per transition")
    image = figures.save(figure, folder, "target_accept", "Efficiency against target_accept")
    header = ["Step", "Model", "Best target", "Its acceptance", "Its γ", "Efficiency at 0.8"]
    return {"target_accept": f"{image}\n\n{markdown_table(header, rows)}"}


SUITE = Suite(timed=False, jobs=_jobs, run=_run, report=_report)
