"""Runs one job and stores its result. The runner starts it, in a process of its own."""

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

    job = Job(**request["job"])
    try:
        result = store.load_suite(request["suite"]).run(job)
    except DataError as error:
        raise SystemExit(str(error)) from error
    except ModuleNotFoundError as error:
        raise SystemExit(f"{error}. Install the peers: pip install '.[benchmark]'") from error
    store.save(Path(request["folder"]), request["suite"], job, result, request["jobs_at_once"])


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
