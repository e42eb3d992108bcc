"""Refuses a field whose matrices cannot fit, before any of them is made."""

import os
from pathlib import Path

_MATRICES = 10
"""At the peak: the model's covariance and its temporaries, or two generations of our factors."""


def available_bytes() -> float:
    limits = [float("inf")]
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def check_memory(size: int) -> None:
    needed, available = _MATRICES * 8 * size**2, available_bytes()
    if needed > available:
        raise MemoryError(
            f"A latent field of {size:,} elements needs about {needed / 1e9:,.0f} GB of memory for "
            f"its dense matrices, and this machine has {available / 1e9:,.0f} GB. Use pm.gp.HSGP, "
            "whose few basis functions cost little, or GIMALA, whose memory is linear in the size."
        )
