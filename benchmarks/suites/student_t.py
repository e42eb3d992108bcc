"""The paper's comparison of GI-MALA, MALA and RWM on univariate Student-t targets."""

from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

import pymc_gi as gi
from benchmarks import figures, published
from benchmarks.baselines.chain import Chain
from benchmarks.ess import paper_ess
from benchmarks.our_steps import paper_chains
from benchmarks.suite import Job, Result, Results, Suite, markdown_table

# The paper's runs reach an acceptance rate of 0.98. The package's default target is 0.8.
_LABELS = {"gi-0.98": "GIMALA at 0.98", "gi-0.8": "GIMALA at 0.8", "mala": "MALA", "rwm": "RWM"}
_EDGES = np.linspace(-6, 6, 41)


def _jobs(quick: bool) -> list[Job]:
    lengths = {"repeats": 10, "tune": 3000, "draws": 10_000}
    freedoms = () if quick else published.STUDENT_T_ESS
    return [Job(f"t-{nu}", sampler, lengths) for nu in freedoms for sampler in _LABELS]


def _chains(job: Job) -> list[Chain]:
    nu = int(job.model.removeprefix("t-"))
    laplace = np.array([[nu / (nu + 1)]])
    if job.sampler in ("mala", "rwm"):
        from benchmarks.baselines.from_blackjax import preconditioned, student_t_log_density

        target = (student_t_log_density(nu), np.zeros(1), laplace)
        lengths = (job.settings["tune"], job.settings["draws"])
        seeds = range(job.settings["repeats"])
        return [preconditioned(job.sampler, *target, *lengths, seed) for seed in seeds]
    with pm.Model():
        pm.StudentT("x", nu=nu, shape=1)
        options = {"target_accept": float(job.sampler.removeprefix("gi-")), "record": False}
        step = gi.GIMALA(preconditioner=laplace, steps_per_draw=1, **options)
        trace = paper_chains(step, job.settings)
    acceptance = trace.sample_stats["gi_accept_prob"].to_numpy().mean(axis=1)
    gamma = trace.sample_stats["gi_gamma"].to_numpy()[:, -1]
    return list(map(Chain, trace.posterior["x"].to_numpy(), acceptance, gamma))


def _run(job: Job) -> Result:
    chains = _chains(job)
    pooled = np.concatenate([chain.draws for chain in chains])
    return {
        "ess": np.mean([paper_ess(chain.draws) for chain in chains]),
        "acceptance": np.mean([chain.acceptance for chain in chains]),
        "gamma": np.mean([chain.step_size for chain in chains]),
        "density": (np.histogram(pooled, _EDGES)[0] / len(pooled) / np.diff(_EDGES)).round(5),
    }


def _report(results: Results, folder: Path) -> dict[str, str]:
    figure, axes = figures.panels(2, 3, height=2.5, sharex=True, sharey=True)
    centres = (_EDGES[1:] + _EDGES[:-1]) / 2
    rows = []
    for axis, (nu, in_paper) in zip(axes, published.STUDENT_T_ESS.items(), strict=True):
        exact = np.diff(stats.t.cdf(_EDGES, nu)) / np.diff(_EDGES)
        axis.fill_between(centres, exact, color="0.85", label="Exact")
        axis.set_title(f"ν = {nu}")
        for index, (sampler, label) in enumerate(_LABELS.items()):
            if result := results.get((f"t-{nu}", sampler)):
                axis.plot(centres, result["density"], f"C{index}", linewidth=1, label=label)
                measured = (result[key] for key in ("acceptance", "gamma", "ess"))
                rows.append([nu, label, *measured, in_paper.get(sampler)])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    image = figures.save(figure, folder, "student_t", "Densities of the draws, and the exact one")
    table = markdown_table(["ν", "Sampler", "Acceptance", "γ", "ESS", "The paper's ESS"], rows)
    return {"student_t": f"{table}\n\n{image}"}


SUITE = Suite(timed=False, jobs=_jobs, run=_run, report=_report)
