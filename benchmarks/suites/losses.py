"""The same race on a funnel and on a heavy-tailed target, which no Gaussian fits."""

from pathlib import Path

from benchmarks import comparison, models
from benchmarks.contenders import race, race_in_turns
from benchmarks.suite import Job, Results, Suite


def _jobs(quick: bool) -> list[Job]:
    if quick:
        return []
    repeats = {"gi": 4, "nutpie-diag": 8}
    return [
        Job(model, sampler, {"repeats": repeats[sampler]}, seconds=25, takes_turns=True)
        for model in models.HARD
        for sampler in repeats
    ]


def _report(results: Results, folder: Path) -> dict[str, str]:
    tables = (comparison.speed_table(results), comparison.agreement_table(results))
    return {"losses": "\n\nGaps from the exact moments, in standard errors:\n\n".join(tables)}


SUITE = Suite(timed=True, jobs=_jobs, run=race, report=_report, run_in_turns=race_in_turns)
