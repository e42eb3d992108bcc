"""Runs one task and stores its results. The runner starts it, in a process of its own."""

import json
import os
import sys
from pathlib import Path


def main(request: dict) -> None:
    if request["cores"]:
        os.sched_setaffinity(0, request["cores"])
    # Imported after pinning, since thread pools size themselves on import.
    from benchmarks import store
    from benchmarks.data import DataError
    from benchmarks.suite import Job

    suite, jobs = store.load_suite(request["suite"]), [Job(**job) for job in request["jobs"]]
    try:
        results = suite.run_in_turns(jobs) if jobs[0].takes_turns else [suite.run(jobs[0])]
    except DataError as error:
        raise SystemExit(str(error)) from error
    except ModuleNotFoundError as error:
        raise SystemExit(f"{error}. Install the peers: pip install '.[benchmark]'") from error
    for job, result in zip(jobs, results, strict=True):
        store.save(Path(request["folder"]), request["suite"], job, result, request["jobs_at_once"])


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
