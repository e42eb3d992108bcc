"""The project's performance targets, each beside the figure that the results give."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from scipy.stats import gmean

from benchmarks import comparison, models, published
from benchmarks.suite import Results, format_cell, markdown_table

# Some thousand moments are compared in all, with errors that are themselves estimates.
_AGREEMENT_LIMIT = 4.5


class Target(NamedTuple):
    """Met if every figure is from `low` to `high`. A figure is None until it is measured."""

    description: str
    figures: dict[str, float | None]
    low: float | None = None
    high: float | None = None

    def misses(self) -> list[str]:
        def holds(value: float) -> bool:
            above = self.low is None or value >= self.low
            return above and (self.high is None or value <= self.high)

        return [
            key for key, value in self.figures.items() if value is not None and not holds(value)
        ]

    def row(self) -> list[str]:
        if self.low is None or self.high is None:
            bound = f"≥ {self.low:g}" if self.high is None else f"≤ {self.high:g}"
        else:
            bound = f"{self.low:g} to {self.high:g}"
        known = sorted(value for value in self.figures.values() if value is not None)
        measured = " to ".join(dict.fromkeys(map(format_cell, known[:1] + known[-1:]))) or "–"
        absent = [key for key, value in self.figures.items() if value is None]
        if self.misses():
            verdict = "**missed**: " + ", ".join(self.misses())
        elif absent:
            verdict = "not measured" + (": " + ", ".join(absent) if known else "")
        else:
            verdict = "met"
        return [self.description, bound, measured, verdict]


def _each(names: Sequence[str], figure: Callable[[str], float | None]) -> dict[str, float | None]:
    """The figure of each model, or None where a result that it needs is absent."""
    figures = {}
    for name in names:
        try:
            figures[name] = figure(name)
        except KeyError:
            figures[name] = None
    return figures


def _race_targets(peers: Results) -> Iterator[Target]:
    def ratios(names: Sequence[str], key: str) -> dict[str, float | None]:
        figures = {name: comparison.ratios(peers, name)[key] for name in names}
        if names != models.POSTERIORDB:
            return figures
        values = list(figures.values())
        return {"geometric mean": None if None in values else float(gmean(values))}

    small, large = models.GP_CLASSIFICATION[:2], models.GP_CLASSIFICATION[2:]
    for work, names, ess, precision in [
        ("Logistic regressions", models.LOGISTIC, 1.5, 30),
        ("posteriordb, geometric mean", models.POSTERIORDB, 1, 10),
        ("GP classification, d ≤ 300", small, 3, 50),
        ("GP classification, d ≥ 500", large, 10, 100),
        ("Cox processes, d = 4096", models.COX, 10, 100),
        ("Learned hyperparameters", models.LEARNED, 10, 10),
    ]:
        yield Target(f"{work}: min ESS/s over nutpie's", ratios(names, "ess"), ess)
        yield Target(f"{work}: precision/s over nutpie's", ratios(names, "precision"), precision)
    fixed = ratios(models.GP_CLASSIFICATION + models.COX, "mgrad")
    yield Target("Fixed hyperparameters: min ESS/s over mGrad's", fixed, 2)

    def gap(name: str) -> float | None:
        gaps = comparison.largest_gaps(peers, name, "gi")
        return None if None in gaps else max(gaps)

    raced = models.LOGISTIC + models.GP_CLASSIFICATION + models.COX + models.LEARNED
    for other, names in (("posteriordb's", models.POSTERIORDB), ("nutpie's", raced)):
        description = f"Largest gap from {other} moments, in standard errors"
        yield Target(description, _each(names, gap), high=_AGREEMENT_LIMIT)
    warned = _each(models.POSTERIORDB, lambda name: len(peers[name, "gi"]["warnings"]))
    yield Target("Warnings on the posteriordb posteriors", warned, high=0)


def _paper_targets(paper: Results) -> Iterator[Target]:
    def over_paper(sampler: str, quantile: int) -> dict[str, float | None]:
        def ratio(name: str) -> float:
            return (
                paper[name, sampler]["ess"][quantile] / published.ESS[name, "gi-scalar"][quantile]
            )

        return _each((*models.GP_CLASSIFICATION, "cox-long"), ratio)

    yield Target(
        "Scalar curvature: median ESS over the paper's", over_paper("gi-scalar", 1), 0.8, 1.2
    )
    yield Target("Curvature per site: min ESS over the paper's", over_paper("gi-site", 0), 2)
    rejected = _each(
        ("scalar", "site"), lambda kind: 1 - paper["gp-regression", f"gi-{kind}"]["acceptance"]
    )
    yield Target("GP regression: chance of a rejection", rejected, high=1e-6)


def _cost_targets(results: dict[str, Results]) -> Iterator[Target]:
    def ours(suite: str, names: Sequence[str], key: str, over: str | None = None) -> dict:
        def figure(name: str) -> float:
            result = results[suite][name, "gi"]
            return result[key] / result[over] if over else result[key]

        return _each(names, figure)

    def cold_ratio(name: str) -> float:
        starts = results["cold_start"]
        return starts[name, "gi"]["cold_seconds"] / starts[name, "nutpie-diag"]["cold_seconds"]

    floor = ours("step_floor", ("gp-german", "cox-short"), "step_seconds", "floor_seconds")
    yield Target("A step over its floor, d = 1000 and 4096", floor, high=1.5)
    cold = _each(("logistic-heart", "gp-heart"), cold_ratio)
    yield Target("Cold start to the first summary, over nutpie's", cold, high=1.5)
    demo = ours("cold_start", ("demo",), "cold_seconds")
    yield Target("`python -m pymc_gi` from a cold start on one core, s", demo, high=60)
    paired = ("logistic-heart", "gp-heart", "gp-german", "learned-heart")
    cores = ours("two_cores", paired, "two_core_seconds", "one_core_seconds")
    yield Target("Two chains: time on two cores over that on one", cores, high=1)
    forms = {"centred": "gi-centred", "non-centred": "gi"}
    memory = _each(
        list(forms), lambda form: results["memory"]["cox-long", forms[form]]["peak_gigabytes"]
    )
    yield Target("d = 4096, two chains: GB a process", memory, high=4)
    largest = ours("growth", ("synthetic-10000",), "peak_gigabytes")
    yield Target("d = 10,000 runs on a 24 GB machine: GB", largest, high=24)


def target_table(results: dict[str, Results]) -> str:
    targets = [
        *_race_targets(results["peers"]),
        *_paper_targets(results["paper_ess"]),
        *_cost_targets(results),
    ]
    return markdown_table(["Target", "Bound", "Measured", "Verdict"], [t.row() for t in targets])


def headline(peers: Results) -> str:
    """For the README: the range of each group's ratios over nutpie."""
    groups = {
        "Logistic regressions": models.LOGISTIC,
        "Six posteriordb posteriors": models.POSTERIORDB,
        "GP classification, d = 250 to 1,000": models.GP_CLASSIFICATION,
        "Cox processes, d = 4,096": models.COX,
        "GPs with learned hyperparameters": models.LEARNED,
    }

    def span(names: Sequence[str], key: str) -> str:
        known = sorted(filter(None, (comparison.ratios(peers, name)[key] for name in names)))
        rounded = (f"{float(f'{value:.2g}'):,g}×" for value in known[:1] + known[-1:])
        return " to ".join(dict.fromkeys(rounded)) or "–"

    rows = [
        [title, span(names, "ess"), span(names, "precision")] for title, names in groups.items()
    ]
    table = markdown_table(
        ["Over nutpie", "Minimum ESS per second", "Precision of means per second"], rows
    )
    return (
        f"{table}\n\nDefault settings on one core, with tuning and without compilation. "
        "[Benchmarks](docs/benchmarks.md) has the method, and the targets where NUTS wins."
    )
