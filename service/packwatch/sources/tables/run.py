"""One run from the rows of one or more tables: a time axis, a sign and a counter that go on throughout."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.common.errors import InputError
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables import sparse
from packwatch.sources.tables.header import MAX_PREAMBLE_LINES, Header, TableError, find_header
from packwatch.sources.tables.layout import Layout, settle
from packwatch.sources.tables.lists import unpacked
from packwatch.sources.tables.long import LinesFrom, Long, Wide, long_by_cell, long_by_name
from packwatch.sources.tables.part import Part
from packwatch.sources.tables.rows import Lines, RowParser, lines_of, records_of, sample_of
from packwatch.sources.tables.sample import Sample, typical
from packwatch.sources.tables.table import Table
from packwatch.sources.timeline import Timeline

log = logging.getLogger(__name__)
Blocks = Callable[[], Iterator[bytes]]

_DATE_RESOLUTION_S = 2.0
_MOST_REVERSED_VALUES = 20_000_000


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
            lines: LinesFrom = partial(_lines, blocks)
            head = _head(lines)
            if lists := unpacked(head, lines):
                lines, head = lists.lines, _head(lists.lines)
            if isinstance(header := _heading(head, self.options), Long):
                wide = Wide(header, lines)
                place += " once sorted by time" * wide.is_sorted
                lines, head = wide.lines, _head(wide.lines)
                header = find_header(head, self.options)
            yield from self._read(place, self._layout(header, head, lines), lines)
        except TableError as error:
            raise InputError(f"{place}{f', line {error.line}' if error.line else ''}: {error}") from None

    def _read(self, place: str, layout: Layout, lines: LinesFrom) -> Iterator[Table]:
        for doubt in layout.doubts:
            log.warning("%s: %s", place, doubt)
        parser = RowParser(layout, self.options)
        chunks = (values for block in lines(layout.header.data_line) if len(values := parser.parse(block)))
        if (first := next(chunks, None)) is None:
            raise TableError("has no row with a time, a current and a voltage. Export it again.")
        if _is_newest_first(first[:, 0]):
            first = _reversed(layout, chain([first], chunks))
            log.warning("%s: its rows go from the newest to the oldest, and are read in reverse", place)
        self._begin(layout, first[:, 0])
        part = Part(place, layout, self.options, self.newest_ah)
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

    def _layout(self, header: Header, head: list[str], lines: LinesFrom) -> Layout:
        def all_rows() -> Iterator[list[str]]:
            return records_of(header, chain.from_iterable(block.lines for block in lines(header.data_line)))

        rows = sample_of(header, head[header.data_line - 1 :])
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


def _is_newest_first(times_s: Floats) -> bool:
    steps_s = np.diff(times_s)
    return int(np.sum(steps_s < 0)) > max(1, 20 * int(np.sum(steps_s > 0)))


def _reversed(layout: Layout, chunks: Iterator[Floats]) -> Floats:
    """All rows at once, from the oldest. The clock's start moves with them."""
    held, values = [], 0
    for chunk in chunks:
        held.append(chunk)
        if (values := values + chunk.size) > _MOST_REVERSED_VALUES:
            raise TableError(
                f"{layout.clock.column.name!r} runs backwards, and over {_MOST_REVERSED_VALUES:,} values are "
                "too many to reverse. Sort the rows from the oldest."
            )
    rows = np.vstack(held)[::-1].copy()
    if layout.clock.start_unix_s:
        layout.clock.start_unix_s += rows[0, 0] - rows[-1, 0]
    return rows


def _lines(blocks: Blocks, start: int) -> Iterator[Lines]:
    return lines_of(blocks(), start)


def _heading(head: list[str], options: TableOptions) -> Header | Long:
    try:
        header = find_header(head, options)
    except TableError:
        if long := long_by_name(head):
            return long
        raise
    return long_by_cell(header, head) or header


def _head(lines: LinesFrom) -> list[str]:
    head = list(chain.from_iterable(block.lines for block in islice(lines(1), 1)))
    if len(head) < MAX_PREAMBLE_LINES:  # wide rows, or a last line without an end
        head = list(chain.from_iterable(block.lines for block in islice(lines(1), 3)))
    return head
