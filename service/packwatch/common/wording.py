"""How messages name things, and how text goes into a spreadsheet."""

from collections.abc import Iterable
from itertools import groupby

_MOST_RUNS = 8
_FORMULA_STARTS = ("=", "+", "-", "@")


def name_cells(numbers: Iterable[int]) -> str:
    """Such as "cell 7", or "cells 1–12, 30 and 31"."""
    return name_numbers("cell", numbers)


def name_numbers(noun: str, numbers: Iterable[int]) -> str:
    ordered = sorted(map(int, numbers))
    parts: list[str] = []
    for _, pairs in groupby(enumerate(ordered), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        parts += [f"{run[0]}–{run[-1]}"] if len(run) > 2 else map(str, run)
    if len(parts) > _MOST_RUNS:
        return f"{len(ordered)} {noun}s ({', '.join(parts[:_MOST_RUNS])}, …)"
    listed = " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
    return f"{noun}{'s' * (len(ordered) > 1)} {listed}"


def csv_text(text: str) -> str:
    """A CSV field that a spreadsheet shows as it is, and never runs."""
    guard = "'" if text.lstrip().startswith(_FORMULA_STARTS) else ""
    if guard or any(character in text for character in ',;"\t\r\n'):
        return '"' + guard + text.replace('"', '""') + '"'
    return text
