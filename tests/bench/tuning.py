"""Finds the constants of the deviation filter again, leaving one real pack out at a time.

    python -m tests.bench.tuning FOLDER [NAME…]

Each constant of `DeviationNoise` is tried at a half and at twice its value, on the packs of
`tests.bench.field`. A pack's loss is its wrong verdicts and missed odd cells, plus half of the planted
faults that it misses. For each pack the best value is chosen on the others, and scored on that one. A
constant is well chosen if that gains nothing.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from packwatch.estimators.shared_gain import deviation_noise
from tests.bench import field

FACTORS = (1.0, 0.5, 2.0)
"""The present value is first, so that it wins a tie."""
TUNED = ("slope", "curve_span", "knee", "ripple", "leak_drift", "swing_wear")
LEVELS = (2,)
"""The sizes of fault just over the warning levels, on which the constants tell."""


def loss(pack):
    cells = {cell for cell, _ in field.named(pack.settings, pack.readings)}
    total = len(cells - pack.odd_cells) + (bool(pack.odd_cells) and not cells & pack.odd_cells)
    if pack.can_host:
        found, _, wrong = field.planted(pack, levels=LEVELS)
        total += len(wrong) + sum(hours is None for hours in found.values()) / 2
    return total


def losses(packs, name, factor):
    noise = deviation_noise.GENERIC
    with patch.object(deviation_noise, "GENERIC", replace(noise, **{name: factor * getattr(noise, name)})):
        return [loss(pack) for pack in packs]


def main(packs, names):
    present = losses(packs, names[0], 1.0)
    print(
        "| Constant | Value | Loss at half | As it is | At twice | Chosen on the other packs |\n"
        + "|---" * 6
        + "|"
    )
    for name in names:
        table = np.array([present, *(losses(packs, name, factor) for factor in FACTORS[1:])])
        totals = table.sum(axis=1)
        held_out = table[(totals[:, None] - table).argmin(axis=0), np.arange(len(packs))].sum()
        figures = getattr(deviation_noise.GENERIC, name), totals[1], totals[0], totals[2], held_out
        print(f"| `{name}` | " + " | ".join(f"{figure:g}" for figure in figures) + " |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=TUNED)
    chosen = parser.parse_args()
    main(field.load(chosen.folder, model="nmc"), chosen.names)
