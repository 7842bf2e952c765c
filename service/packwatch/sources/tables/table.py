"""Rows of a table, in the product's own units and sign."""

from dataclasses import dataclass

from packwatch.common.arrays import Floats


@dataclass(frozen=True, slots=True)
class Table:
    """All arrays are C-contiguous, and NaN where a field was empty."""

    time_s: Floats
    """(rows,) From the first row of the run. Never NaN and never decreasing; steps of 0 do occur."""
    current_a: Floats
    """(rows,) Positive when charging."""
    voltage_v: Floats
    """(rows, cells)"""
    temperature_c: Floats
    """(rows, sensors) There may be no sensors."""
    ah: Floats | None = None
    """(rows,) The tester's net counter, rising when charging, with its resets undone."""
    start_unix_s: float | None = None
    """When the run began, if the table says."""
    bms_soc: Floats | None = None
    """(rows,) The SOC that the BMS last stated."""

    def __len__(self) -> int:
        return len(self.time_s)
