"""Operation, condensed to points: the means of its rows over about 2 % of the capacity, or over a rest.

A cell's voltage is linear in its current, low-passed with each time constant. So a mean of rows obeys
the same equation as one row, and a point that holds the current under a range of time constants
serves any model that is tried on it later.
"""

import math

import numpy as np

from packwatch.cell.arrhenius import REFERENCE_C
from packwatch.cell.model import CellModel
from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import helper, inline

LAGS_S = 3.0 * 10 ** (np.arange(8) / 2)
LOADS = 1 + len(LAGS_S)
SPAN_SOC = 0.02
GAP_S = 60.0
"""A longer time without a current reading may hide a charge or a discharge."""
BLIND_GAP_S = 900.0
"""The same for a pack whose current is never read."""
_STEP_S = 20.0
"""A step is a change from the mean of about this long, so that a few seconds of skew matter little."""
_STEADY_S = 60.0
_REST_S = 300.0
_WAITING = 128

ROW = np.dtype(
    [
        ("time_s", "f8"),  # this and the next three count from the first reading
        ("uncounted_s", "f8"),  # the time for which the current is not known
        ("charge_ah", "f8"),
        ("throughput_ah", "f8"),
        ("since_gap_s", "f8"),
        ("blind", "f8"),  # the share of the voltages that were read at an unknown current
        ("voltage_v", "f8"),
        ("temperature_c", "f8"),
        ("hysteresis", "f8"),
        ("load_a", "f8", (LOADS,)),  # the current, then the same low-passed with each of `LAGS_S`
    ]
)
POINT = np.dtype(
    [
        *ROW.descr,
        ("step_a", "f8"),  # the root mean square of the current's steps
        ("step_v", "f8"),  # what such a step does to the voltage, ...
        ("step_ah", "f8"),  # ... the charge ...
        ("step_load_a", "f8", (LOADS,)),  # ... and the loads
        ("rows", "f8"),
        ("lowest_v", "f8"),  # the lowest that was held for as long as a step takes
    ]
)
"""All but the last two are means over the rows."""

# The same fields as places in a row of numbers, which is how the kernel sees a point.
TIME, UNCOUNTED, CHARGE, THROUGHPUT, SINCE_GAP, BLIND, VOLTAGE, TEMPERATURE, HYSTERESIS, LOAD = range(10)
STEP_A, STEP_V, STEP_AH, STEP_LOAD = range(LOAD + LOADS, LOAD + LOADS + 4)
ROWS = STEP_LOAD + LOADS
LOWEST_V = ROWS + 1
WIDTH = LOWEST_V + 1

RECORDER = np.dtype(
    [
        ("row", "f8", (STEP_A,)),  # the newest
        ("recent", "f8", (STEP_A,)),  # the running mean that steps are taken from
        ("recent_s", "f8"),  # when that was last moved
        ("sums", "f8", (WIDTH,)),  # of the open point
        ("opened_s", "f8"),
        ("opened_ah", "f8"),
        ("lowest_a", "f8"),
        ("highest_a", "f8"),
        ("moved_s", "f8"),  # when a point last ended for its charge, or at a gap
        ("steps_left", "f8"),  # how many more may end for a change of load before that happens again
        ("waiting", "i8"),
        ("points", "f8", (_WAITING, WIDTH)),  # closed, and not yet taken
        ("capacity_ah", "f8"),
        ("hysteresis_rate", "f8"),
        ("dt_s", "f8"),  # the time step that `decay` is for
        ("decay", "f8", (LOADS,)),
    ],
    align=True,
)


def set_up(recorder: Record, model: CellModel) -> None:
    recorder["row"][TEMPERATURE], recorder["decay"], recorder["steps_left"] = REFERENCE_C, 1.0, 2
    recorder["capacity_ah"], recorder["hysteresis_rate"] = model.capacity_ah, model.hysteresis_rate


def age_in_cycles(points: Record, capacity_ah: float) -> Floats:
    """How long before the last each point lies. Ten days age a cell about as much as a cycle."""
    cycles: Floats = points["throughput_ah"] / (2 * capacity_ah) + points["time_s"] / (10 * 86_400)
    return np.asarray(cycles[-1] - cycles)


def waiting(recorder: Record) -> Record:
    return recorder["points"][: recorder["waiting"]].copy().view(POINT)[:, 0]


def take(recorder: Record) -> Record:
    """The points that have closed since the last call."""
    points, recorder["waiting"] = waiting(recorder), 0
    return points


def newest_row(recorder: Record) -> Record:
    """A view of it by the names of `ROW`."""
    return recorder["row"].view(ROW)[0]


def begin_point(recorder: Record) -> None:
    """Have the next point count from the newest row, after that was restored."""
    recorder["opened_s"] = recorder["moved_s"] = recorder["row"][TIME]
    recorder["opened_ah"] = recorder["row"][CHARGE]


def open_point(recorder: Record) -> Record:
    """The open point as it stands, in an array of one or none."""
    points = np.zeros((int(recorder["sums"][ROWS] > 0), WIDTH))
    for point in points:
        _average(recorder["sums"], point)
    return points.view(POINT)[:, 0]


@inline
def is_gap(dt_s: float, current_a: float, charge_ah: float) -> bool:
    return math.isnan(charge_ah) and dt_s > (BLIND_GAP_S if math.isnan(current_a) else GAP_S)


@helper
def record(
    recorder: Record, dt_s: float, current_a: float, charge_ah: float, voltage_v: float, temperature_c: float
) -> None:
    """Take in one row. All but the time step may be NaN, for not known."""
    row, sums = recorder.row, recorder.sums
    blind = math.isnan(current_a)
    gap = is_gap(dt_s, current_a, charge_ah)
    amps = 0.0 if blind else current_a
    if sums[ROWS] > 0 and (gap or _ends_steady_load(recorder, amps)):
        _close(recorder)
        recorder.steps_left -= 1
    _flow(recorder, dt_s, charge_ah)
    row[LOAD], row[BLIND], row[VOLTAGE] = amps, 1.0 if blind else 0.0, voltage_v
    if not math.isnan(temperature_c):
        row[TEMPERATURE] = min(max(temperature_c, -50.0), 100.0)
    if gap:
        row[SINCE_GAP] = row[HYSTERESIS] = recorder.recent[VOLTAGE] = 0.0
        recorder.moved_s = recorder.opened_s = row[TIME]
        recorder.steps_left = 2
    if math.isnan(voltage_v):
        return
    _add(recorder)
    # A rest gives points ever more rarely, so that a year on standby does not crowd out one discharge.
    if abs(row[CHARGE] - recorder.opened_ah) >= SPAN_SOC * recorder.capacity_ah:
        _close(recorder)
        recorder.moved_s, recorder.steps_left = row[TIME], 2
    elif row[TIME] - recorder.opened_s >= max(
        _REST_S, 0.0 if blind else recorder.opened_s - recorder.moved_s
    ):
        _close(recorder)


@inline
def _ends_steady_load(recorder: Record, current_a: float) -> bool:
    """Whether the current now leaves a level that it has kept, which is then a point of its own."""
    lasted_s = recorder.row[TIME] - recorder.opened_s
    margin_a = 0.05 * recorder.capacity_ah + 4 * (recorder.highest_a - recorder.lowest_a)
    leaves: bool = not recorder.lowest_a - margin_a <= current_a <= recorder.highest_a + margin_a
    woke_at_rest = lasted_s >= recorder.row[SINCE_GAP] and abs(recorder.row[LOAD]) < margin_a / 4
    return leaves and recorder.steps_left > 0 and (lasted_s >= _STEADY_S or woke_at_rest)


@inline
def _flow(recorder: Record, dt_s: float, charge_ah: float) -> None:
    row = recorder.row
    row[TIME] += dt_s
    row[SINCE_GAP] += dt_s
    mean_a = 0.0
    if math.isnan(charge_ah):
        row[UNCOUNTED] += dt_s
    elif dt_s > 0:
        mean_a = 3600 * charge_ah / dt_s
        row[CHARGE] += charge_ah
        row[THROUGHPUT] += abs(charge_ah)
        moved = 1 - math.exp(-recorder.hysteresis_rate * abs(charge_ah) / recorder.capacity_ah)
        row[HYSTERESIS] += moved * (math.copysign(1.0, charge_ah) - row[HYSTERESIS])
    if dt_s != recorder.dt_s:
        recorder.dt_s = dt_s
        for j in range(1, LOADS):
            recorder.decay[j] = math.exp(-dt_s / LAGS_S[j - 1])
    for j in range(1, LOADS):
        # The tiny current keeps a long rest out of the subnormal numbers, which are slow.
        row[LOAD + j] = mean_a + 1e-30 + recorder.decay[j] * (row[LOAD + j] - mean_a)


@inline
def _add(recorder: Record) -> None:
    row, recent, sums = recorder.row, recorder.recent, recorder.sums
    if sums[ROWS] == 0:
        recorder.lowest_a = recorder.highest_a = row[LOAD]
        sums[LOWEST_V] = math.inf
    recorder.lowest_a, recorder.highest_a = (
        min(recorder.lowest_a, row[LOAD]),
        max(recorder.highest_a, row[LOAD]),
    )
    share = 1.0
    if recent[VOLTAGE] > 0:
        share = min((row[TIME] - recorder.recent_s) / _STEP_S, 1.0)
        step_a = (row[LOAD] - recent[LOAD]) * (1 - row[BLIND]) * (1 - recent[BLIND])
        sums[STEP_A] += step_a * step_a
        sums[STEP_V] += step_a * (row[VOLTAGE] - recent[VOLTAGE])
        sums[STEP_AH] += step_a * (row[CHARGE] - recent[CHARGE])
        for j in range(LOADS):
            sums[STEP_LOAD + j] += step_a * (row[LOAD + j] - recent[LOAD + j])
    recorder.recent_s = row[TIME]
    sums[ROWS] += 1
    for j in range(STEP_A):
        sums[j] += row[j]
        recent[j] += share * (row[j] - recent[j])
    sums[LOWEST_V] = min(sums[LOWEST_V], recent[VOLTAGE])


@helper
def _average(sums: Record, point: Record) -> None:
    step_a = math.sqrt(sums[STEP_A] / sums[ROWS])
    for j in range(ROWS):
        point[j] = sums[j] / sums[ROWS] / (1.0 if j < STEP_A else max(step_a, 1e-12))
    point[ROWS], point[LOWEST_V] = sums[ROWS], sums[LOWEST_V]


@helper
def _close(recorder: Record) -> None:
    """If nobody has taken the points in time, the newest is overwritten."""
    recorder.waiting = min(recorder.waiting + 1, _WAITING)
    _average(recorder.sums, recorder.points[recorder.waiting - 1])
    for j in range(WIDTH):
        recorder.sums[j] = 0.0
    recorder.opened_s, recorder.opened_ah = recorder.row[TIME], recorder.row[CHARGE]
