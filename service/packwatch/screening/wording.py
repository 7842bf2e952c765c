"""The screen's flags as findings. Where a fault could be a fire, no sentence may reassure."""

from collections.abc import Iterator

import numpy as np

from packwatch.common.arrays import Ints
from packwatch.common.wording import name_cells
from packwatch.records.findings import Finding
from packwatch.records.state import Kind
from packwatch.screening.screen_state import (
    CAPACITY_TOO_LARGE,
    ERRATIC,
    FROZEN,
    OUT_OF_RANGE,
    SHORT,
    UNSEEN_CHARGER,
    UNSEEN_LOAD,
    WIRE,
    Cells,
    Limits,
    String,
)

URGENT = "Stop charging, check for heat and swelling, and measure at the terminals."


def findings(cells: Cells, s: String, limits: Limits, critical_fall_v: float) -> Iterator[Finding]:
    frozen, erratic, wired, fallen, out = (
        np.flatnonzero(cells.flags & flag) for flag in (FROZEN, ERRATIC, WIRE, SHORT, OUT_OF_RANGE)
    )
    if frozen.size:
        yield _frozen(frozen, cells, s)
    if erratic.size:
        yield _erratic(erratic)
    for group in np.split(wired, np.flatnonzero(np.diff(wired) > 1) + 1):
        if group.size > 1:
            yield _wire(group, cells)
    if fallen.size:
        yield _short(fallen, cells, critical_fall_v)
    is_low = cells.impossible_v[out] <= limits.lowest_v
    if is_low.any():
        yield _out_of_range("under_voltage", out[is_low], cells)
    if not is_low.all():
        yield _out_of_range("over_voltage", out[~is_low], cells)
    if s["reversed"]:
        yield _reversed(float(s["ohm"]))
    elif s["miscount"]:
        yield _miscount(s, limits)


def _numbers(indices: Ints) -> tuple[int, ...]:
    return tuple((indices + 1).tolist())


def _frozen(frozen: Ints, cells: Cells, s: String) -> Finding:
    step_a = float(np.abs(s["mean_a"] - cells.still_a[frozen]).max())
    passed_ah = float(np.abs(cells.still_ah[frozen]).max())
    meanwhile = "the other cells moved"
    if np.isfinite(step_a + passed_ah):
        meanwhile = f"the current changed by {step_a:.0f} A and {passed_ah:.3g} Ah passed"
    who, suspects = name_cells(frozen + 1), "the cell monitor board and its link to the BMS"
    if frozen.size == len(cells.flags):
        who, suspects = "every cell", "the BMS, its logger and the current sensor"
    message = (
        f"The reading of {who} stayed exactly the same while {meanwhile}. It is not used until it moves, so "
        f"a fault there would go unseen. Check {suspects}."
    )
    evidence = {"step_a": step_a, "passed_ah": passed_ah}
    return Finding("sensor_fault", "frozen", _numbers(frozen), "warning", message, evidence)


def _erratic(erratic: Ints) -> Finding:
    message = (
        f"The reading of {name_cells(erratic + 1)} keeps jumping in a way that the load does not explain. "
        "It is not estimated from. Measure at the terminals, then check the sense wires, the cell monitor "
        "board and the bus."
    )
    return Finding("sensor_fault", "erratic", _numbers(erratic), "warning", message)


def _wire(group: Ints, cells: Cells) -> Finding:
    shifts_v = cells.shift_v[group].tolist()
    message = (
        f"{name_cells(group + 1).capitalize()} read {' and '.join(f'{v:+.2f} V' for v in shifts_v)} against "
        "the rest while their sum is normal, which points to the sense wire between them. Measure them at "
        "their terminals, since a failing cell can also damage its wires."
    )
    evidence = {"first_deviation_v": shifts_v[0], "second_deviation_v": shifts_v[1]}
    return Finding("sensor_fault", f"wire {group[0] + 1}", _numbers(group), "warning", message, evidence)


def _short(fallen: Ints, cells: Cells, critical_v: float) -> Finding:
    worst = fallen[np.argmin(np.nan_to_num(cells.excursion_v[fallen]))]
    fall_v, volts = -float(cells.excursion_v[worst]), float(cells.voltage_v[worst])
    too = f" So did {name_cells(fallen[fallen != worst] + 1)}." if fallen.size > 1 else ""
    message = (
        f"Cell {worst + 1} fell suddenly, by {1e3 * fall_v:.0f} mV to {volts:.3f} V where "
        f"{volts + fall_v:.3f} V was expected, and the load does not explain it.{too} This can be an "
        f"internal short. {URGENT}"
    )
    return Finding(
        "internal_short",
        "pack",
        _numbers(fallen),
        "critical" if fall_v >= critical_v else "warning",
        message,
        {"fall_v": fall_v, "voltage_v": volts},
        fading=bool(np.isnan(fall_v)),
    )


def _out_of_range(kind: Kind, out: Ints, cells: Cells) -> Finding:
    volts = float(cells.impossible_v[out[0]])
    message = (
        f"The reading of {name_cells(out + 1)} has gone to {volts:.2f} V and stays there, while other cells "
        f"are read. It is the cell or its wire, and the data cannot tell which. {URGENT}"
    )
    return Finding(kind, "out of range", _numbers(out), "critical", message, {"voltage_v": volts})


def _reversed(ohm: float) -> Finding:
    message = (
        "The current's sign looks reversed: cell voltages fall when it says that the pack charges, "
        f"which makes the resistance −{1e3 * ohm:.2g} mΩ. "
        'Every estimate is wrong until you swap current_positive between "charge" and "discharge".'
    )
    return Finding("setup", "sign", (), "warning", message, {"resistance_ohm": -ohm})


def _miscount(s: String, limits: Limits) -> Finding:
    counted_ah, soc_change, capacity_ah = float(s["counted_ah"]), float(s["soc_change"]), limits.capacity_ah
    if np.isfinite(soc_change):
        seen = (
            f"the voltage shows that SOC {'fell' if soc_change < 0 else 'rose'} by at least "
            f"{100 * abs(soc_change):.0f} points, while {counted_ah + 0:+.3g} Ah were counted"
        )
    elif np.isfinite(counted_ah):
        way = "in than out" if counted_ah > 0 else "out than in"
        seen = f"over {abs(counted_ah):.3g} Ah more were counted {way}"
    elif s["miscount"] == CAPACITY_TOO_LARGE:
        seen = f"the cells have {s['ohm'] / limits.model_ohm:.0f} times the resistance of cells of that size"
    else:
        seen = "the current stays over 100C"
    if s["miscount"] in (UNSEEN_LOAD, UNSEEN_CHARGER):
        message = (
            f"A {'load' if s['miscount'] == UNSEEN_LOAD else 'charger'} seems to bypass the current sensor: "
            f"{seen}. SOC is wrong until all of the pack's current goes through the sensor."
        )
    else:
        message = (
            f"The capacity of {capacity_ah:g} Ah looks far too "
            f"{'large' if s['miscount'] == CAPACITY_TOO_LARGE else 'small'}: {seen}. Set capacity_ah to that "
            "of one series position in Ah, and check the current's unit."
        )
    evidence = {"counted_ah": counted_ah, "soc_change": soc_change, "capacity_ah": capacity_ah}
    return Finding("setup", "count", (), "warning", message, evidence)
