"""Keeps BLAS to one thread while a chain runs.

Threads would fight parallel chains, and their number changes rounding: the same seed would give
other draws with `cores=1` than with `cores=2`. PyMC's `blas_cores` does not reach forked chains.
"""

import weakref
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  Loads SciPy's BLAS, so that it is found below.
from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def limit_threads() -> list[tuple[Any, int]]:
    """Returns what `restore_threads` needs. This pair is far quicker than `threadpool_limits`."""
    changed = []
    for library in _libraries():
        count = library.get_num_threads()
        if count is not None and count > 1:
            library.set_num_threads(1)
            changed.append((library, count))
    return changed


def restore_threads(changed: list[tuple[Any, int]]) -> None:
    for library, count in changed:
        library.set_num_threads(count)


def limit_threads_while_alive(owner: Any) -> None:
    """For the parent process, whose threads would fight the chains as it records each draw."""
    weakref.finalize(owner, restore_threads, limit_threads())
