"""Runs the benchmarks that have no result yet, then rewrites the docs' tables and figures."""

import argparse
import signal
import sys
from fnmatch import fnmatchcase
from pathlib import Path

from benchmarks import data, store
from benchmarks.report import write_report
from benchmarks.runner import Task, available_cores, run_tasks, tasks_of

_COMMITTED_RESULTS = store.ROOT / "benchmarks" / "results"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    suites = list(store.SUITE_MODULES)
    add("--suite", nargs="+", choices=suites, default=suites, metavar="S", help=", ".join(suites))
    add("--model", nargs="+", default=["*"], metavar="M", help="names or patterns: 'gp-*'")
    add("--sampler", nargs="+", default=["*"], metavar="S", help="'gi*' is this package's")
    add("--only", choices=["timed", "untimed"], help="timed suites need a quiet machine")
    add("--quick", action="store_true", help="a few short runs, written to build/benchmarks")
    add("--force", action="store_true", help="also run the jobs that have a result")
    add("--jobs", type=int, default=1, metavar="N", help="jobs at a time, each on its own core")
    add("--results", type=Path, metavar="FOLDER", help="write all here and leave the docs alone")
    add("--list", action="store_true", help="list the jobs that would run, and stop")
    add("--report", action="store_true", help="run nothing, only write tables and figures")
    return parser


def _select(options: argparse.Namespace) -> list[Task]:
    tasks = []
    for name in (name for name in store.SUITE_MODULES if name in options.suite):
        suite = store.load_suite(name)
        if options.only in (None, "timed" if suite.timed else "untimed"):
            tasks += tasks_of(name, suite.jobs(options.quick), suite.timed)
    for kind in ("model", "sampler"):
        names = dict.fromkeys(getattr(job, kind) for task in tasks for job in task.jobs)
        chosen = set()
        for pattern in getattr(options, kind):
            matches = {name for name in names if fnmatchcase(name.lower(), pattern.lower())}
            if not matches:
                known = ", ".join(names) or "none: check --suite, --only and --quick"
                raise SystemExit(f"No {kind} matches {pattern!r}. These suites have {known}.")
            chosen |= matches
        tasks = [task for task in tasks if any(getattr(job, kind) in chosen for job in task.jobs)]
    return tasks


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if not 1 <= options.jobs <= len(available_cores()):
        parser.error(f"--jobs must be from 1 to {len(available_cores())}, the number of cores")
    scratch = options.results or (store.ROOT / "build" / "benchmarks" if options.quick else None)
    folder = scratch or _COMMITTED_RESULTS
    tasks = [] if options.report else _select(options)
    if not options.force:
        tasks = [t for t in tasks if not all(store.is_current(folder, t.suite, j) for j in t.jobs)]
    minutes = sum(task.seconds for task in tasks) / 60 / options.jobs
    print(f"{len(tasks)} jobs to run, in roughly {minutes:.0f} minutes.", flush=True)
    if options.list:
        print(*tasks, sep="\n")
        return 0
    failed = []
    if tasks:
        try:
            data.data_folder()
        except data.DataError as error:
            raise SystemExit(str(error)) from error
        try:
            failed = run_tasks(tasks, folder, options.jobs)
        except KeyboardInterrupt:
            print("Interrupted. Finished jobs are kept; run again without --force to resume.")
            return 130
    print(f"Wrote {write_report(folder, options.quick, scratch)}.")
    if failed:
        print("These jobs failed:", *failed, sep="\n  ", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(main())
