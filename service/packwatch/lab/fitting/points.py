"""A plain list of rested points, as a data sheet gives them: SOC in one column and voltage in another."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.common.errors import InputError
from packwatch.common.text import excerpt, read_text
from packwatch.lab.fitting.slow import LEAST_RESTED_POINTS

_MOST_BYTES = 1 << 18
_SOC = re.compile(r"(soc|state.of.charge)(?![a-z])", re.IGNORECASE)
_VOLTAGE = re.compile(r"ocv|volt|open.circuit", re.IGNORECASE)
_RECORD = re.compile(r"time|current", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class RestedPoints:
    name: str
    soc: Floats
    voltage_v: Floats
    notes: tuple[str, ...] = ()


def read_points(path: Path) -> RestedPoints | None:
    """The points, or None if the file is anything else, such as a tester's record."""
    try:
        lines = read_text(path, _MOST_BYTES).split("\n")
    except InputError:
        return None
    for number, line in enumerate(lines[:20], 1):
        delimiter = max(";\t,", key=line.count)
        names = _fields(line, delimiter)
        soc = next((n for n, name in enumerate(names) if _SOC.match(name)), None)
        volts = [n for n, name in enumerate(names) if _VOLTAGE.search(name) and n != soc]
        if soc is not None and volts and not _RECORD.search(line):
            if len(volts) > 1:
                raise InputError(f"{path}, line {number}: has several voltage columns. Keep one of them.")
            rows = ((n, text) for n, text in enumerate(lines[number:], number + 1) if _has_data(text))
            points = [_point(path, n, text, delimiter, (soc, volts[0]), len(names)) for n, text in rows]
            return _checked(path, np.array(points).reshape(-1, 2))
    return None


def _has_data(line: str) -> bool:
    return bool(line.strip('\xa0 \t,;"')) and not line.lstrip().startswith("# ")


def _fields(line: str, delimiter: str) -> list[str]:
    row = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip() for field in row]


def _point(
    path: Path, number: int, line: str, delimiter: str, columns: tuple[int, int], width: int
) -> list[float]:
    fields = _fields(line, delimiter)
    try:
        point = [float(fields[column].replace(",", ".").removesuffix("%")) for column in columns]
        if all(map(math.isfinite, point)) and not any(fields[width:]):
            return point
    except (IndexError, ValueError):
        pass
    raise InputError(
        f"{path}, line {number}: {excerpt(line)} is not a SOC and a voltage. Correct or remove it."
    )


def _checked(path: Path, points: Floats) -> RestedPoints:
    soc, first = np.unique(points[:, 0], return_index=True)
    if len(soc) < max(len(points), LEAST_RESTED_POINTS):
        raise InputError(f"{path}: give at least {LEAST_RESTED_POINTS} rested points, and each SOC once.")
    voltage_v = points[first, 1]
    soc = soc / 100 if soc[-1] > 1.5 else soc
    voltage_v = voltage_v / 1000 if voltage_v.min() > 100 else voltage_v
    if soc[0] < 0 or soc[-1] > 1 or not 0 < voltage_v[0] < voltage_v[-1]:
        raise InputError(f"{path}: SOC must run within 0 to 1, or 0 to 100, and the voltage rise with it.")
    return RestedPoints(path.name, soc, voltage_v)
