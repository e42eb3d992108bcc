"""Runs notebooks. PYMC_GI_SHORT=1 selects their short form."""

import argparse
import os
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="+", type=Path)
    parser.add_argument("--save", action="store_true", help="store the new outputs")
    options = parser.parse_args()
    if missing := [str(path) for path in options.notebooks if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(missing)}")
    if options.save and os.environ.get("PYMC_GI_SHORT") == "1":
        parser.error("the stored outputs are those of the full form: unset PYMC_GI_SHORT")
    for path in options.notebooks:
        start = time.perf_counter()
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
        if options.save:
            nbformat.write(notebook, path)
        print(f"{path}: ran in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
