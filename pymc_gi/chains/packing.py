"""Tuning in fewer draws. PyMC records and transmits each one, only to discard it."""

import numpy as np

from ..record import DrawRecord

PACKING = 10
"""How many draws of the schedule make one of PyMC's."""
PACKED_TUNE = 110
"""The `tune` that is packed. Not a round number, which a user would give to shorten tuning."""


def packed(batches: list[tuple[np.ndarray, DrawRecord]]) -> tuple[np.ndarray, DrawRecord]:
    """The last draw of each pack, with the pack's counts. Only the last batch may end a pack."""

    def totals(name: str) -> np.ndarray:
        each = [np.full(len(rows), getattr(record, name)) for rows, record in batches]
        return np.concatenate(each).reshape(-1, PACKING).sum(axis=1)

    positions, record = batches[-1]
    kept = slice((len(positions) - 1) % PACKING, None, PACKING)
    noise_norm = record.noise_norm
    return positions[kept], record._replace(
        accept_prob=record.accept_prob[kept],
        n_steps=totals("n_steps"),
        mean_accept_prob=totals("mean_accept_prob") / PACKING,
        n_nonfinite=totals("n_nonfinite"),
        noise_norm=noise_norm[kept] if isinstance(noise_norm, np.ndarray) else noise_norm,
        vectors=record.vectors[:, kept],
    )
