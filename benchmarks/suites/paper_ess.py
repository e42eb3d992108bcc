"""The paper's ESS tables and its log-likelihood traces."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import pymc_gi as gi
from benchmarks import figures, models, published
from benchmarks.baselines.chain import Chain
from benchmarks.baselines.likelihoods import likelihood
from benchmarks.baselines.whitened import WhitenedSampler
from benchmarks.ess import paper_ess
from benchmarks.our_steps import paper_chains
from benchmarks.suite import Job, Result, Results, Suite, markdown_table

_LABELS = {
    "gi-laplace": "GIMALA",
    "gi-rwm": "GIRWM",
    "gi-site": "GI-MALA, per site",
    "gi-scalar": "GI-MALA, scalar",
    "mala": "MALA",
    "rwm": "RWM",
    "mgrad": "mGrad",
    "ellipt": "Elliptical slice",
    "pcn": "pCN",
    "pcnl": "pCNL",
    "rhmc": "Riemannian HMC",
}
_FIELD_SAMPLERS = ("gi-site", "gi-scalar", "mala", "mgrad", "ellipt", "pcn", "pcnl")
_TRACED_MODELS = ("gp-heart", "gp-australian", "cox-long")
_FIELD_DRAWS = 5000


def _jobs(quick: bool) -> list[Job]:
    lengths = {"repeats": 1 if quick else 5, "tune": 5000, "draws": _FIELD_DRAWS}
    if quick:
        return [Job("gp-heart", sampler, lengths) for sampler in _FIELD_SAMPLERS]
    jobs = [
        Job(model, sampler, lengths | {"repeats": 10, "draws": 10_000})
        for model in models.LOGISTIC
        for sampler in ("gi-laplace", "mala", "gi-rwm", "rwm")
    ]
    for model in (*models.GP_CLASSIFICATION, "gp-regression"):
        repeats = {"repeats": 5 if model in ("gp-heart", "gp-ripley") else 3}
        jobs += [Job(model, sampler, lengths | repeats, 20) for sampler in _FIELD_SAMPLERS]
    shorter = lengths | {"repeats": 1, "tune": 2000}
    jobs += [Job("cox-long", sampler, shorter, 120) for sampler in _FIELD_SAMPLERS]
    jobs.append(Job("cox-long", "rhmc", {"repeats": 1, "tune": 100, "draws": 500}, 200))
    return jobs + [Job("cox-short", sampler, shorter, 120) for sampler in _FIELD_SAMPLERS[:2]]


def _laplace(design: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        logits = design @ beta
        return np.logaddexp(0, logits).sum() - labels @ logits, (expit(logits) - labels) @ design

    mode = minimize(loss, np.zeros(design.shape[1]), jac=True).x
    chance = expit(design @ mode)
    return mode, np.linalg.inv(design.T * (chance * (1 - chance)) @ design)


def _our_chains(job: Job) -> Iterator[Chain]:
    # The paper's replication code aims at 0.75 in classification.
    target = 0.75 if job.model in models.GP_CLASSIFICATION else 0.8
    options = {"steps_per_draw": 1, "record": False}
    with models.build(job.model, centered=True):
        if job.sampler == "gi-rwm":
            mode, covariance = _laplace(*models.logistic_data(job.model))
            step = gi.GIRWM(mean=mode, cov=covariance, **options)
        elif job.sampler == "gi-laplace":
            step = gi.GIMALA(preconditioner="laplace", target_accept=target, **options)
        else:
            curvature = job.sampler.removeprefix("gi-")
            step = gi.LatentGaussianGIMALA(curvature=curvature, target_accept=target, **options)
        trace = paper_chains(step, job.settings)
    stats = trace.sample_stats
    (name,) = models.reported_variables(job.model)
    for chain, draws in enumerate(trace.posterior[name].to_numpy()):
        acceptance, gamma = stats["gi_accept_prob"][chain].mean(), stats["gi_gamma"][chain, -1]
        yield Chain(draws, float(acceptance), float(gamma))


def _baseline_chains(job: Job) -> Iterator[Chain]:
    runs = [
        (job.settings["tune"], job.settings["draws"], seed)
        for seed in range(job.settings["repeats"])
    ]
    if job.model not in models.LOGISTIC and job.sampler in ("mala", "pcn", "pcnl"):
        sampler = WhitenedSampler(job.sampler, models.fixed_field(job.model))
        return (sampler.sample(*run) for run in runs)

    from benchmarks.baselines import from_blackjax

    if job.model in models.LOGISTIC:
        observed = models.logistic_data(job.model)
        target = (from_blackjax.logistic_log_density(*observed), *_laplace(*observed))
        return (from_blackjax.preconditioned(job.sampler, *target, *run) for run in runs)
    sample = {
        "mgrad": from_blackjax.mgrad,
        "ellipt": from_blackjax.elliptical_slice,
        "rhmc": from_blackjax.riemannian_hmc,
    }[job.sampler]
    field = models.fixed_field(job.model)
    return (sample(field, field.covariance(), *run) for run in runs)


def _run(job: Job) -> Result:
    ess, acceptance, step_size, traces = [], [], [], []
    for chain in _our_chains(job) if job.sampler.startswith("gi") else _baseline_chains(job):
        ess.append(np.quantile(paper_ess(chain.draws), [0, 0.5, 1]))
        acceptance.append(chain.acceptance)
        step_size.append(chain.step_size)
        if job.model in _TRACED_MODELS:
            traces.append(likelihood(models.fixed_field(job.model), chain.draws).log_value)
    result = {
        "ess": np.mean(ess, axis=0),
        "acceptance": None if np.isnan(acceptance[0]) else np.mean(acceptance),
        "step_size": None if np.isnan(step_size[0]) else np.mean(step_size),
    }
    if traces:
        result |= {"trace": traces[0][::10].round(1), "trace_means": np.mean(traces, axis=1)}
    return result


def _table(results: Results, names: tuple[str, ...]) -> str:
    def triple(values: tuple | None) -> str | None:
        return values and " / ".join(f"{value:,.0f}" for value in values)

    rows = []
    for (model, sampler), result in results.items():
        if model in names:
            runs = "{repeats} × ({tune:,} + {draws:,})".format(**result["settings"])
            ess = map(triple, (result["ess"], published.ESS.get((model, sampler))))
            rows.append([model, _LABELS[sampler], runs, result["acceptance"], *ess])
    header = ["Model", "Sampler", "Runs × (tuning + kept)", "Acceptance"]
    return markdown_table([*header, "ESS: min / median / max", "The paper's"], rows)


def _trace_figure(results: Results, folder: Path) -> str:
    traced = [name for name in _TRACED_MODELS if any(model == name for model, _ in results)]
    figure, axes = figures.panels(len(traced), 2, height=3.4, width_ratios=[3, 1], sharey="row")
    for name, left, right in zip(traced, axes[::2], axes[1::2], strict=True):
        samplers = [sampler for model, sampler in results if model == name]
        for index, sampler in enumerate(samplers):
            result, colour = results[name, sampler], f"C{(*_FIELD_SAMPLERS, 'rhmc').index(sampler)}"
            # Side by side at equal widths, since traces laid over each other hide one another.
            positions = np.linspace(index - 0.45, index + 0.45, len(result["trace"]))
            left.plot(positions, result["trace"], color=colour, linewidth=0.6)
            means = result["trace_means"]
            right.plot([index] * len(means), means, "o", color=colour, alpha=0.6, markersize=4)
        labels = [_LABELS[sampler].replace(" ", "\n", 1) for sampler in samplers]
        left.set_xticks(range(len(labels)), labels, fontsize=8)
        left.set(title=f"{name}: every tenth kept draw of one run", ylabel="log likelihood")
        right.set(title="The mean of each run", xticks=[])
    return figures.save(figure, folder, "traces", "Log-likelihood traces of each sampler")


def _report(results: Results, folder: Path) -> dict[str, str]:
    groups = {
        "paper_logistic": models.LOGISTIC,
        "paper_classification": models.GP_CLASSIFICATION,
        "paper_cox": models.COX,
        "paper_regression": ("gp-regression",),
    }
    present = {model for model, _ in results}
    sections = {key: _table(results, names) for key, names in groups.items() if present & {*names}}
    if present & {*_TRACED_MODELS}:
        sections["traces"] = _trace_figure(results, folder)
    return sections


SUITE = Suite(timed=False, jobs=_jobs, run=_run, report=_report)
