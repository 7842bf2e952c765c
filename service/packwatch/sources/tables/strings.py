"""A table must hold one series string. Read as one, several would give cells that do not exist."""

import re
from itertools import pairwise

from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables.column import Column, Found
from packwatch.sources.tables.sample import Sample
from packwatch.sources.tables.units import fold

_STRING = r"(?:pack|batt?|battery|string|rack|bms|device)"
_NAMES_THE_STRING = re.compile(rf"{_STRING}[\W_]*(?:no|nr|num|number|id|index|name|addr|address)?\W*")
_NUMBERED_STRING = re.compile(rf"{_STRING}[\W_]*(\d{{1,3}})(?!\d)")


def check_one_string(
    names: list[str], found: Found, cells: list[Column], sample: Sample, options: TableOptions
) -> None:
    """Raises ValueError if rows of several strings take turns, or if their columns stand side by side."""
    for index, name in enumerate(names):
        if _NAMES_THE_STRING.fullmatch(fold(name)):
            labels = [row[index] for row in sample.rows[:50] if row[index]]
            is_a_label = all(re.fullmatch(r"\d|1[0-6]|0\d|[^\W\d].*", label) for label in labels)
            if is_a_label and sum(a != b for a, b in pairwise(labels)) > 0.6 * len(labels) > 2:
                listed = ", ".join(map(repr, sorted(set(labels))[:5]))
                raise ValueError(
                    f"its rows are of several packs in turn ({name!r} is {listed}). "
                    "Filter it by that column, and save a file for each pack."
                )
    strings = _numbers(cells)
    if (
        len(strings) > 1
        and strings <= _numbers(found.get("current?", []))
        and "voltage" not in options.columns
    ):
        pattern = re.sub(r"\d+(?=\D*$)", "{n}", cells[0].name)
        raise ValueError(
            f"has {len(strings)} packs side by side, each with its own current. "
            f"Choose one, as with --column 'voltage={pattern}' --column current=NAME."
        )


def _numbers(columns: list[Column]) -> set[int]:
    return {int(found[1]) for column in columns if (found := _NUMBERED_STRING.search(fold(column.name)))}
