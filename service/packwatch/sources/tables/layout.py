"""How to read a table's columns, settled from its header, its first rows and the user's flags."""

from dataclasses import dataclass, field, replace

import numpy as np

from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables import choice, fields
from packwatch.sources.tables.apps import App, app_of
from packwatch.sources.tables.column import Column, Found
from packwatch.sources.tables.columns import (
    cell_left_out,
    check_flags,
    explain_missing,
    missing_roles,
    with_units,
)
from packwatch.sources.tables.header import Header
from packwatch.sources.tables.sample import Rows, Sample, typical
from packwatch.sources.tables.strings import check_one_string
from packwatch.sources.tables.times import Clock, clock_of
from packwatch.sources.tables.units import UNITS, Unit

_HIGHEST_V = 1500.0
_HIGHEST_CELL_V = 100.0
_HOT_C = 55.0
_DENSE = 0.8
"""A table with a current in a smaller share of its rows writes each value at its own time."""


@dataclass(slots=True)
class Layout:
    """Every column here has a unit."""

    header: Header
    app: App
    decimal: fields.Decimal
    clock: Clock
    current: Column | None
    cells: list[Column]
    temperatures: list[Column]
    counters: list[Column]
    """None, one, or what was charged and what was discharged."""
    counter_is_net: bool
    state: Column | None
    soc: Column | None = None
    discharge_current: Column | None = None
    """If there is one, `current` holds only what charges."""
    is_sparse: bool = False
    usual_cell: float = 0.0
    """The size of a cell's voltage as it is written."""
    assumed: dict[str, str] = field(default_factory=dict)
    """The name of each column whose unit is only the usual one, by role."""
    doubts: list[str] = field(default_factory=list)

    @property
    def numbers(self) -> list[Column]:
        measured = [self.current, *self.cells, *self.temperatures, *self.counters, self.soc]
        return [column for column in (*measured, self.discharge_current) if column]

    @property
    def sign_is_agreed(self) -> bool:
        """Clean tables and cyclers count a charge as positive. Apps and loggers do as they please."""
        return len(self.cells) == 1 or bool(self.discharge_current) or is_clean(self.header)


def is_clean(header: Header) -> bool:
    """Whether a table has packwatch's own headings."""
    names = {name.lower() for name in header.names}
    return "time_s" in names and ("current_a" in names or "current" in missing_roles(header.found))


def settle(header: Header, sample: Sample, options: TableOptions) -> Layout:
    check_flags(header.names, options)
    doubts: list[str] = []
    found = choice.without_second_reading(with_units(header.found, header.units_row, options), doubts)
    found = {kind: [_with_unit_in_fields(each, sample) for each in some] for kind, some in found.items()}
    sample = replace(sample, decimal=options.decimal or _decimal(found, sample))
    try:
        cells = choice.cells_of(found, sample)
    except choice.NoCellsError:
        raise ValueError(explain_missing(header.names, "voltage", options)) from None
    if len(cells[0].number) == 1 and "voltage" not in options.columns:
        doubts += _doubts_about_numbers(header.names, cells, is_plain="cells" in found)
    if not is_clean(header):
        cells = choice.without_padding(cells, sample, doubts)
    check_one_string(header.names, found, cells, sample, options)
    current, discharge_current = choice.split_current(cells, found, sample) or (
        choice.current_of(found, cells, sample, doubts),
        None,
    )
    if current and discharge_current:
        doubts.append(f"the current is taken to be {current.name!r} less {discharge_current.name!r}")
    if current is None and len(cells) == 1:
        raise ValueError(explain_missing(header.names, "current", options))
    if current is None and "current" not in options.columns:
        doubts.append("has no current, so only voltages are judged. If it has, add --column current=NAME")

    clock = clock_of(header, found, sample, options)
    temperatures = choice.temperatures_of(found, cells, sample)
    counters, is_net = _counters(found) if current else ([], False)
    state = found["state"][0] if "state" in found else None
    app = app_of(header.names)
    layout = Layout(header, app, sample.decimal, clock, current, cells, temperatures, counters, is_net, state)
    layout.doubts = doubts
    layout.soc = choice.soc_of(found, sample, app)
    with_current = sum(len(sample.texts(column)) for column in (current, discharge_current) if column)
    layout.is_sparse = 0 < with_current < _DENSE * len(sample.rows)
    if clock.unit_is_assumed:
        layout.assumed["time"] = clock.column.name
    _settle_units(layout, sample)
    if layout.current and discharge_current:
        layout.discharge_current = replace(discharge_current, unit=layout.current.unit)
    return layout


def _doubts_about_numbers(names: list[str], cells: list[Column], is_plain: bool) -> list[str]:
    doubts = []
    if cells[0].number > (1,):
        doubts.append(f"the first cell column is {cells[0].name!r}, and is reported as cell 1")
    if is_plain and (name := cell_left_out(names, cells)):
        doubts.append(f"{name!r} is not read as a cell's voltage. If it is one, name it like the others")
    return doubts


def _with_unit_in_fields(column: Column, sample: Sample) -> Column:
    if column.unit or not column.role or not (texts := replace(sample, rows=sample.rows[:20]).texts(column)):
        return column
    return replace(column, unit=fields.unit_beside(texts[0], column.role))


def _decimal(found: Found, sample: Sample) -> fields.Decimal:
    rows: Rows = sample.rows[:: len(sample.rows) // 1000 + 1]
    columns = [column for kind, some in found.items() if kind not in ("state", "soc") for column in some[:4]]
    marks, example = fields.decimals_allowed(row[column.index] for row in rows for column in columns)
    if len(marks) == 1 or not example:
        return marks[0]
    # Every number could have thousands marks, as 3,712 could. The voltage's unit tells.
    voltage = (found.get("cells") or found.get("voltage") or found.get("taps") or found["cells?"])[0]
    if voltage.unit and (written := "".join(sample.texts(voltage))).count(",") + written.count("."):
        return "comma" if ("," in written) == (voltage.unit.name == "V") else "point"
    if "," not in example and not any("," in row[column.index] for row in rows for column in columns):
        return "point"
    raise ValueError(
        f"{example!r} may have a decimal mark or a thousands mark. "
        "Say which with --decimal comma or --decimal point."
    )


def _counters(found: Found) -> tuple[list[Column], bool]:
    if "net" in found:
        return found["net"][:1], True
    if "charged" in found and "discharged" in found:
        return [found["charged"][0], found["discharged"][0]], False
    return found.get("amount", [])[:1], False


def _settle_units(layout: Layout, sample: Sample) -> None:
    """Give a unit to each column that states none, and refuse a stated one that cannot be right."""
    some = layout.cells[:: len(layout.cells) // 8 + 1]
    in_millivolts = False
    for column in some:
        usual, highest = typical(sample.values(column)), _HIGHEST_CELL_V if column.number else _HIGHEST_V
        in_millivolts |= column.unit is None and usual > highest
        layout.usual_cell = layout.usual_cell or usual
        if column.unit and (usual / column.unit.per > highest or (column.unit.per > 1 and 1 < usual < 5)):
            raise ValueError(
                f"{column.name!r} holds values near {usual:g}, which cannot be {column.unit.name}. "
                "Settle it with --unit voltage=V or voltage=mV, or with --decimal."
            )
    volt = UNITS["voltage"]["mv" if in_millivolts else "v"]
    if in_millivolts and some[0].number and choice.counts_per_volt(layout.usual_cell) == 1e4:
        volt = Unit("0.1 mV", per=1e4)
        layout.doubts.append(f"{some[0].name!r} has no unit and is read in steps of 0.1 mV. See --unit")
    layout.cells = [column if column.unit else replace(column, unit=volt) for column in layout.cells]

    if layout.current and layout.current.unit is None:
        name, written = layout.current.name, np.nan_to_num(sample.values(layout.current))
        largest, is_whole = np.abs(written).max(initial=0), (written == written.round()).all()
        if largest > 2000 or (in_millivolts and largest > 0 and is_whole and not layout.app.name):
            raise ValueError(
                f"{name!r} has no unit, and its values up to {largest:g} may be mA. "
                "Say which with --unit current=A or --unit current=mA."
            )
        if largest > 50:
            layout.doubts.append(f"{name!r} has no unit and is read as A. If it is mA, add --unit current=mA")
        layout.current, layout.assumed["current"] = replace(layout.current, unit=UNITS["current"]["a"]), name
    for at, column in enumerate(layout.temperatures):
        if column.unit is None:
            usual = typical(sample.values(column))
            layout.temperatures[at] = replace(
                column, unit=UNITS["temperature"]["k" if 230 < usual < 400 else "c"]
            )
            if at == 0 and _HOT_C < usual <= 230:
                layout.doubts.append(
                    f"{column.name!r} has no unit and is read as {usual:g} °C. "
                    "If it is °F, add --unit temperature=F"
                )
    for at, column in enumerate(layout.counters):
        if column.unit is None:
            layout.counters[at], layout.assumed["ah"] = replace(column, unit=UNITS["ah"]["ah"]), column.name
