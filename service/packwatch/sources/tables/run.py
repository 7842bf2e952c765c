"""One run from the rows of one or more tables: a time axis, a sign and a counter that go on throughout."""

import logging
from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.common.errors import InputError
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables import sign, sparse
from packwatch.sources.tables.counter import Counter, pace
from packwatch.sources.tables.header import MAX_PREAMBLE_LINES, Header, TableError, find_header
from packwatch.sources.tables.layout import Layout, settle
from packwatch.sources.tables.long import LinesFrom, Wide, long_by_cell, long_by_name
from packwatch.sources.tables.rows import RowParser, lines_of, records_of, sample_of
from packwatch.sources.tables.sample import Sample, typical
from packwatch.sources.tables.table import Table
from packwatch.sources.timeline import Timeline

log = logging.getLogger(__name__)
Blocks = Callable[[], Iterator[bytes]]

_TEMPERATURE_RANGE_C = (-100, 1000)
"""Outside it is what an input with no sensor reads."""
_DATE_RESOLUTION_S = 2.0
_MOST_CHUNKS_AHEAD = 16
_NEGLIGIBLE_A = 3.0
"""The sign of a current that stays below this is not worth a question."""


class Run:
    def __init__(self, options: TableOptions) -> None:
        self.options = options
        self.timeline = Timeline()
        self.origin_s: float | None = None
        self.start_unix_s: float | None = None
        self.newest_s = 0.0
        self.newest_ah: float | None = None
        self.shape: tuple[int, int] | None = None

    def read(self, place: str, blocks: Blocks) -> Iterator[Table]:
        """The chunks of one table. Each call of `blocks` gives its lines from the start."""
        try:
            header, lines, is_sorted = self._wide(lambda start: lines_of(blocks(), start))
            place += " once sorted by time" * is_sorted
            yield from self._read(place, header, lines)
        except TableError as error:
            raise InputError(f"{place}{f', line {error.line}' if error.line else ''}: {error}") from None

    def _wide(self, lines: LinesFrom) -> tuple[Header, LinesFrom, bool]:
        """The table with a column for each cell, and whether its rows had to be sorted for that."""
        head = _head(lines)
        try:
            header = find_header(head, self.options)
            if not (long := long_by_cell(header, head)):
                return header, lines, False
        except TableError:
            if not (long := long_by_name(head)):
                raise
        wide = Wide(long, lines)
        return find_header(_head(wide.lines), self.options), wide.lines, wide.is_sorted

    def _read(self, place: str, header: Header, lines: LinesFrom) -> Iterator[Table]:
        layout = self._layout(header, lines)
        for doubt in layout.doubts:
            log.warning("%s: %s", place, doubt)
        parser = RowParser(layout, self.options)
        chunks = (values for block in lines(header.data_line) if len(values := parser.parse(block)))
        if (first := next(chunks, None)) is None:
            raise TableError("has no row with a time, a current and a voltage. Export it again.")
        self._begin(layout, first[:, 0])
        part = _Part(place, layout, self.options, self.newest_ah)
        for values in part.with_sign(self._in_time(place, layout, first, chunks)):
            self.origin_s = values[0, 0] if self.origin_s is None else self.origin_s
            time_s = values[:, 0] - self.origin_s
            yield part.table(time_s, np.diff(time_s, prepend=self.newest_s), values, self.start_unix_s)
            self.newest_s, self.newest_ah = time_s[-1], part.counter.newest_ah
        part.finish()
        for why, (count, line) in parser.odd_rows.items():
            log.warning("%s: %d row(s) %s, the first at line %d", place, count, why, line)

    def _in_time(self, place: str, layout: Layout, first: Floats, rest: Iterator[Floats]) -> Iterator[Floats]:
        """The rows on one time axis, each with a time and a current of its own."""
        steps_s = np.diff(first[:, 0])
        rows = self.timeline.follow(place, chain([first], rest), lambda each: each[:, 0], layout.clock.wrap_s)
        if len(steps_s) >= 10 and np.mean(steps_s == 0) > 0.75 and not layout.is_sparse:
            tick_s = typical(steps_s)
            log.warning(
                "%s: most rows repeat the time before, so %r is cut too coarsely. Spread over %g s",
                *(place, layout.clock.column.name, tick_s),
            )
            rows = sparse.spread(rows, tick_s)
        if layout.is_sparse:
            rows = (used for each in rows if len(used := each[np.isfinite(each[:, 1:]).any(axis=1)]))
            rows = sparse.with_current(rows, is_held=layout.app.changes_only)
        return rows

    def _layout(self, header: Header, lines: LinesFrom) -> Layout:
        def all_rows() -> Iterator[list[str]]:
            return records_of(header, chain.from_iterable(block.lines for block in lines(header.data_line)))

        rows = sample_of(header, _head(lines)[header.data_line - 1 :])
        try:
            return settle(header, Sample(rows, all_rows), self.options)
        except InputError:
            raise
        except ValueError as error:
            raise TableError(str(error), header.line) from None

    def _begin(self, layout: Layout, stamps: Floats) -> None:
        """Check a table's first rows, and set them after the table before."""
        steps, name = np.diff(stamps), layout.clock.column.name
        if np.sum(steps < 0) > max(1, 0.25 * len(steps)):
            raise TableError(
                f"{name!r} runs backwards {np.sum(steps < 0)} times in {len(stamps)} rows. "
                "Sort the rows from the oldest, or choose another column with --column time=NAME."
            )
        shape = len(layout.cells), len(layout.temperatures)
        if self.shape is None:
            self.shape, self.start_unix_s = shape, layout.clock.start_unix_s
        elif shape != self.shape:
            raise TableError(
                f"has {shape[0]} cell and {shape[1]} temperature columns, but the table before it has "
                f"{self.shape[0]} and {self.shape[1]}. One run needs the same columns throughout."
            )
        elif self.origin_s is not None and self.start_unix_s and layout.clock.start_unix_s:
            by_date_s = self.origin_s + layout.clock.start_unix_s - self.start_unix_s
            by_clock_s = max(stamps[0] + self.timeline.offset_s, self.timeline.newest_s)
            if by_date_s > self.timeline.newest_s and abs(by_date_s - by_clock_s) > _DATE_RESOLUTION_S:
                self.timeline.begin_at(stamps[0], by_date_s)


def _head(lines: LinesFrom) -> list[str]:
    head = list(chain.from_iterable(block.lines for block in islice(lines(1), 1)))
    if len(head) < MAX_PREAMBLE_LINES:  # wide rows, or a last line without an end
        head = list(chain.from_iterable(block.lines for block in islice(lines(1), 3)))
    return head


class _Part:
    """What is learned of one table as its rows come in."""

    def __init__(self, place: str, layout: Layout, options: TableOptions, start_ah: float | None) -> None:
        self.place, self.layout, self.positive = place, layout, options.current_positive
        self.counter = Counter(layout.counter_is_net, start_ah)
        self.counts = bool(layout.counters)
        self.counter_checked = self.sign_checked = self.has_voltage = False
        self.unsigned: bool | None = None
        self.temperature_c = np.full(len(layout.temperatures), np.nan)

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
        if len(self.layout.cells) > 1 and not voltage_v[:, 0].all():  # All at 0 V is a logger's "no reading".
            voltage_v = np.where(voltage_v.any(axis=1, keepdims=True), voltage_v, np.nan)
        return np.ascontiguousarray(voltage_v)

    def table(self, time_s: Floats, step_s: Floats, values: Floats, start_unix_s: float | None) -> Table:
        layout = self.layout
        edges = np.cumsum([2, len(layout.cells), len(layout.temperatures), len(layout.counters)])
        temperature_c, counted, direction = map(np.ascontiguousarray, np.hsplit(values, edges)[2:])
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
        return Table(time_s, current_a, voltage_v, temperature_c, ah if self.counts else None, start_unix_s)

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
