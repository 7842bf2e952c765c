"""One table's rows as written, turned into the product's own sign and counter."""

import logging
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables import sign, sparse
from packwatch.sources.tables.counter import Counter, pace
from packwatch.sources.tables.header import TableError
from packwatch.sources.tables.layout import Layout
from packwatch.sources.tables.table import Table

log = logging.getLogger(__name__)

_TEMPERATURE_RANGE_C = (-100, 1000)
"""Outside it is what an input with no sensor reads."""
_MOST_CHUNKS_AHEAD = 16
_NEGLIGIBLE_A = 3.0
"""The sign of a current that stays below this is not worth a question."""


class Part:
    """What is learned of one table as its rows come in."""

    def __init__(self, place: str, layout: Layout, options: TableOptions, start_ah: float | None) -> None:
        self.place, self.layout, self.positive = place, layout, options.current_positive
        self.counter = Counter(layout.counter_is_net, start_ah)
        self.counts = bool(layout.counters)
        self.counter_checked = self.sign_checked = self.has_voltage = False
        self.unsigned: bool | None = None
        self.temperature_c = np.full(len(layout.temperatures), np.nan)
        self.bms_soc = np.nan

    def with_sign(self, chunks: Iterator[Floats]) -> Iterator[Floats]:
        """The same chunks, after a look ahead for the sign of an app's current."""
        layout, ahead = self.layout, []
        if layout.current and not self.positive and not layout.sign_is_agreed:
            shown = 0
            for values in islice(chunks, _MOST_CHUNKS_AHEAD):
                ahead.append(values)
                current_a = self._current_a(values[:, 1], values[:, 1 + len(layout.numbers) :])
                if shown := sign.verdict(values[:, 0], current_a, self._voltage_v(values)):
                    break
            if ahead and not self.unsigned:
                self._settle_sign(layout.current.name, shown, np.vstack(ahead))
        return chain(ahead, chunks)

    def _settle_sign(self, name: str, shown: int, values: Floats) -> None:
        """What the voltage clearly shows goes before what is known of the app, and that before a guess."""
        app, current_a = self.layout.app, values[:, 1]
        known = {"charge": 1, "discharge": -1, None: 0}[app.current_positive]
        way = shown or known or sign.verdict(values[:, 0], current_a, self._voltage_v(values), sign.leaning)
        is_plain = "current" in self.layout.header.found
        if not way and not is_plain and np.nanmax(np.abs(current_a), initial=0) > _NEGLIGIBLE_A:
            raise TableError(
                f"nothing shows whether {name!r} is positive when charging or when discharging. "
                "Say which with --current-positive charge or --current-positive discharge."
            )
        self.positive = "discharge" if way < 0 else "charge"
        if way != (known or shown > 0) or (not way and np.nan_to_num(current_a).any()):
            why = "the voltage shows" if shown else "the voltage suggests" if way else "is usual"
            log.warning(
                "%s: a positive %r is taken as %s, as %s. See --current-positive",
                *(self.place, name, self.positive, why),
            )

    def _voltage_v(self, values: Floats) -> Floats:
        voltage_v = values[:, 2 : 2 + len(self.layout.cells)]
        if self.layout.app.minus_is_flag:
            voltage_v = np.abs(voltage_v)
        return np.ascontiguousarray(voltage_v)

    def table(self, time_s: Floats, step_s: Floats, values: Floats, start_unix_s: float | None) -> Table:
        layout = self.layout
        edges = np.cumsum(
            [2, len(layout.cells), len(layout.temperatures), len(layout.counters), bool(layout.soc)]
        )
        temperature_c, counted, soc, direction = map(np.ascontiguousarray, np.hsplit(values, edges)[2:])
        current_a, voltage_v = self._current_a(values[:, 1], direction), self._voltage_v(values)
        coldest, hottest = _TEMPERATURE_RANGE_C
        temperature_c[(temperature_c < coldest) | (temperature_c > hottest)] = np.nan
        if layout.is_sparse:
            temperature_c = sparse.filled(np.vstack((self.temperature_c, temperature_c)))[1:]
            self.temperature_c = temperature_c[-1]
        self.has_voltage = self.has_voltage or bool(np.isfinite(voltage_v).any())
        if layout.current and not self.sign_checked:
            self._check_sign(layout.current.name, time_s, current_a, voltage_v)
        ah = self.counter.net_ah(counted, current_a, step_s) if self.counts else None
        if ah is not None and not self.counter_checked:
            self._check_counter(ah, current_a, step_s)
        ah, bms_soc = ah if self.counts else None, self._bms_soc(soc) if layout.soc else None
        return Table(time_s, current_a, voltage_v, temperature_c, ah, start_unix_s, bms_soc)

    def _bms_soc(self, written: Floats) -> Floats:
        soc = np.where((written >= 0) & (written <= 1.01), written, np.nan)
        if self.layout.is_sparse:
            soc = sparse.filled(np.vstack(([self.bms_soc], soc)))[1:]
            self.bms_soc = soc[-1, 0]
        return soc[:, 0]

    def finish(self) -> None:
        if not self.has_voltage:
            raise TableError(f"{self.layout.cells[0].name!r} is empty. Choose with --column voltage=NAME.")

    def _current_a(self, written_a: Floats, direction: Floats) -> Floats:
        """Some Maccor and Neware exports write only the size of the current, and the direction as a word."""
        current_a = 0.0 - written_a if self.positive == "discharge" else written_a + 0.0
        if direction.size:
            direction = direction[:, 0]
            size_a = np.nansum(np.abs(current_a[direction < 0]))
            if self.unsigned is None and size_a > 0:
                self.unsigned = bool(-current_a[current_a < 0].sum() < 0.01 * size_a)
            if self.unsigned:
                return np.where(direction == 0, current_a, direction * np.abs(current_a) + 0.0)
        return current_a

    def _check_sign(self, name: str, time_s: Floats, current_a: Floats, voltage_v: Floats) -> None:
        verdict = sign.verdict(time_s, current_a, voltage_v)
        self.sign_checked = bool(verdict)
        if verdict < 0 and self.positive is None:
            raise TableError(
                f"the voltage falls when {name!r} rises, so a positive current seems to "
                "discharge. If it does, add --current-positive discharge; if not, --current-positive charge."
            )
        if verdict < 0:
            log.warning(
                "%s: the voltage's response speaks against --current-positive %s", self.place, self.positive
            )

    def _check_counter(self, ah: Floats, current_a: Floats, step_s: Floats) -> None:
        ratio = pace(ah, current_a, step_s)
        self.counter_checked = ratio is not None
        if ratio is None or 0.2 < ratio < 5:
            return
        finding = (
            f"{self.layout.counters[0].name!r} counts {ratio:.3g} times the charge that the current gives"
        )
        if self.layout.assumed and not 1 / 30 < ratio < 30 and ratio > 0:
            names = " or ".join(map(repr, self.layout.assumed.values()))
            flags = " or ".join(f"--unit {role}=UNIT" for role in self.layout.assumed)
            raise TableError(f"{finding}, so {names} is not in the usual unit. Give it with {flags}.")
        log.warning("%s: %s, and is not used. If a unit is wrong, see --unit", self.place, finding)
        self.counts = False
