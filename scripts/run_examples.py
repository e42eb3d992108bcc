"""Runs the python blocks of Markdown pages: those of one page in order, sharing their names."""

import argparse
import contextlib
import re
import sys
import tempfile
import time
from pathlib import Path

_BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def run_page(page: Path) -> int:
    """Returns the number of blocks. Files that they write go to a temporary folder."""
    text = page.read_text("utf-8")
    blocks = list(_BLOCK.finditer(text))
    if len(blocks) != text.count("```python"):
        sys.exit(f"{page}: a python block is indented or unclosed. Start its fences in column 1.")
    names = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in blocks:
            # The padding makes a traceback give the line of the page.
            padding = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(padding + block[1], page, "exec"), names)
    return len(blocks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    pages = parser.parse_args().pages
    if missing := [str(page) for page in pages if not page.is_file()]:
        parser.error(f"no such page: {', '.join(missing)}")
    for page in pages:
        start = time.perf_counter()
        count = run_page(page.resolve())
        print(f"{page}: ran {count} examples in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
