"""How messages name things."""

from collections.abc import Iterable
from itertools import groupby

_MOST_RUNS = 8


def name_cells(numbers: Iterable[int]) -> str:
    """Such as "cell 7", or "cells 1–12, 30 and 31"."""
    ordered = sorted(map(int, numbers))
    parts: list[str] = []
    for _, pairs in groupby(enumerate(ordered), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        parts += [f"{run[0]}–{run[-1]}"] if len(run) > 2 else map(str, run)
    if len(parts) > _MOST_RUNS:
        return f"{len(ordered)} cells ({', '.join(parts[:_MOST_RUNS])}, …)"
    listed = " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
    return f"cell{'s' * (len(ordered) > 1)} {listed}"
