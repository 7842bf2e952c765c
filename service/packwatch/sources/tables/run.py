"""One run from the rows of one or more tables: a time axis, a sign and a counter that go on throughout."""

import logging
from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.common.errors import InputError
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables import sign
from packwatch.sources.tables.counter import Counter, pace
from packwatch.sources.tables.header import MAX_PREAMBLE_LINES, TableError, find_header
from packwatch.sources.tables.layout import Layout, settle
from packwatch.sources.tables.rows import RowParser, lines_of, records_of, sample_of
from packwatch.sources.tables.table import Table
from packwatch.sources.timeline import Timeline

log = logging.getLogger(__name__)
Blocks = Callable[[], Iterator[bytes]]

_TEMPERATURE_RANGE_C = (-100, 1000)
"""Outside it is what an input with no sensor reads."""
_DATE_RESOLUTION_S = 2.0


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
            yield from self._read(place, blocks)
        except TableError as error:
            raise InputError(f"{place}{f', line {error.line}' if error.line else ''}: {error}") from None

    def _read(self, place: str, blocks: Blocks) -> Iterator[Table]:
        layout = self._layout(blocks)
        for doubt in layout.doubts:
            log.warning("%s: %s", place, doubt)
        parser = RowParser(layout, self.options)
        chunks = (
            values
            for block in lines_of(blocks(), layout.header.data_line)
            if len(values := parser.parse(block))
        )
        if (first := next(chunks, None)) is None:
            raise TableError("has no row with a time, a current and a voltage. Export it again.")
        self._begin(place, layout, first[:, 0])
        part = _Part(place, layout, self.options, self.newest_ah)
        for values in self.timeline.follow(
            place, chain([first], chunks), lambda rows: rows[:, 0], layout.wrap_s
        ):
            self.origin_s = values[0, 0] if self.origin_s is None else self.origin_s
            time_s = values[:, 0] - self.origin_s
            yield part.table(time_s, np.diff(time_s, prepend=self.newest_s), values, self.start_unix_s)
            self.newest_s, self.newest_ah = time_s[-1], part.counter.newest_ah
        part.finish()
        for why, (count, line) in parser.odd_rows.items():
            log.warning("%s: %d row(s) %s, the first at line %d", place, count, why, line)

    def _layout(self, blocks: Blocks) -> Layout:
        def lines(start: int) -> Iterator[str]:
            return chain.from_iterable(block.lines for block in lines_of(blocks(), start))

        head = list(chain.from_iterable(block.lines for block in islice(lines_of(blocks()), 1)))
        if len(head) < MAX_PREAMBLE_LINES:  # wide rows, or a last line without an end
            head = list(chain.from_iterable(block.lines for block in islice(lines_of(blocks()), 3)))
        header = find_header(head, self.options)
        rows = sample_of(header, head[header.data_line - 1 :])
        try:
            return settle(header, rows, lambda: records_of(header, lines(header.data_line)), self.options)
        except InputError:
            raise
        except ValueError as error:
            raise TableError(str(error), header.line) from None

    def _begin(self, place: str, layout: Layout, stamps: Floats) -> None:
        """Check a table's first rows, and set them after the table before."""
        steps = np.diff(stamps)
        if np.sum(steps < 0) > max(1, 0.25 * len(steps)):
            raise TableError(
                f"{layout.time.name!r} runs backwards {np.sum(steps < 0)} times in {len(stamps)} rows. "
                "Sort the rows from the oldest, or choose another column with --column time=NAME."
            )
        if len(steps) >= 10 and np.mean(steps == 0) > 0.75:
            log.warning(
                "%s: most rows repeat the time before, so %r is cut too coarsely", place, layout.time.name
            )
        shape = len(layout.cells), len(layout.temperatures)
        if self.shape is None:
            self.shape, self.start_unix_s = shape, layout.start_unix_s
        elif shape != self.shape:
            raise TableError(
                f"has {shape[0]} cell and {shape[1]} temperature columns, but the table before it has "
                f"{self.shape[0]} and {self.shape[1]}. One run needs the same columns throughout."
            )
        elif self.origin_s is not None and self.start_unix_s and layout.start_unix_s:
            by_date_s = self.origin_s + layout.start_unix_s - self.start_unix_s
            by_clock_s = max(stamps[0] + self.timeline.offset_s, self.timeline.newest_s)
            if by_date_s > self.timeline.newest_s and abs(by_date_s - by_clock_s) > _DATE_RESOLUTION_S:
                self.timeline.begin_at(stamps[0], by_date_s)


class _Part:
    """What is learned of one table as its rows come in."""

    def __init__(self, place: str, layout: Layout, options: TableOptions, start_ah: float | None) -> None:
        self.place, self.layout, self.positive = place, layout, options.current_positive
        self.counter = Counter(layout.counter_is_net, start_ah)
        self.counts = bool(layout.counters)
        self.counter_checked = self.sign_checked = self.has_voltage = False
        self.unsigned: bool | None = None

    def table(self, time_s: Floats, step_s: Floats, values: Floats, start_unix_s: float | None) -> Table:
        layout = self.layout
        edges = np.cumsum([2, len(layout.cells), len(layout.temperatures), len(layout.counters)])
        _, voltage_v, temperature_c, counted, direction = map(np.ascontiguousarray, np.hsplit(values, edges))
        current_a = self._current_a(values[:, 1], direction)
        coldest, hottest = _TEMPERATURE_RANGE_C
        temperature_c[(temperature_c < coldest) | (temperature_c > hottest)] = np.nan
        self.has_voltage = self.has_voltage or bool(np.isfinite(voltage_v).any())
        if not self.sign_checked:
            self._check_sign(time_s, current_a, voltage_v)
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

    def _check_sign(self, time_s: Floats, current_a: Floats, voltage_v: Floats) -> None:
        # Cells that are read in turn would make a mean of whichever are present jump about.
        some = voltage_v[:, :: voltage_v.shape[1] // 5 + 1]
        votes = [sign.evidence(time_s, current_a, cell_v) for cell_v in some.T]
        verdict = sum(votes) / len(votes)
        self.sign_checked = abs(verdict) > 0.5
        if verdict < -0.5 and self.positive is None:
            raise TableError(
                f"the voltage falls when {self.layout.current.name!r} rises, so a positive current seems to "
                "discharge. If it does, add --current-positive discharge; if not, --current-positive charge."
            )
        if verdict < -0.5:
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
