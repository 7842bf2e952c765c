"""The sheets of an xlsx workbook as tab-separated lines, which are then read like any other table."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from io import BytesIO
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from packwatch.common.errors import InputError, suggest
from packwatch.sources.files import InputFile
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables.header import MAX_PREAMBLE_LINES, TableError, find_header

MAX_WORKBOOK_BYTES = 512 << 20
MAX_UNPACKED_BYTES = 4 << 30
MAX_SHEET_ROWS = 1 << 20
_SUMMARY = re.compile(r"statistic|step|cycle", re.IGNORECASE)


def is_workbook(file: InputFile) -> bool:
    if file.start.startswith(b"\xd0\xcf\x11\xe0"):
        raise file.error(
            "is an old or a protected Excel workbook. Save it as .xlsx or CSV, without a password."
        )
    return file.start.startswith(b"PK\x03\x04")


def sheets_of(file: InputFile, options: TableOptions) -> Iterator[tuple[str, InputFile]]:
    """The sheet that holds the table, or those that it was split over, each by name and as a text file."""
    with closing(_open(file)) as book, TemporaryDirectory(prefix="packwatch-") as folder:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if options.sheet is None:
            chosen = _with_table(file, sheets, options)
        elif not (chosen := [name for name in sheets if name.lower() == options.sheet.lower()]):
            raise file.error(f"has no sheet {options.sheet!r}. {suggest(options.sheet, sheets)}")
        for name in chosen:
            path = Path(folder, "sheet.tsv")
            with _any_damage(file), path.open("w", encoding="utf-8", errors="replace") as text:
                text.writelines(f"{line}\n" for line in _lines(sheets[name]))
            if not path.stat().st_size:
                raise file.error(f"the sheet {name!r} is empty. Check that it is the right file.")
            with InputFile(path) as sheet:
                yield name, sheet


def _open(file: InputFile) -> Any:
    import openpyxl

    file.rewind()
    data = file.read(MAX_WORKBOOK_BYTES + 1) if file.size <= MAX_WORKBOOK_BYTES else None
    if data is None or len(data) > MAX_WORKBOOK_BYTES:
        raise file.error(
            f"is larger than {MAX_WORKBOOK_BYTES >> 20} MiB, the limit for a workbook. Save it as CSV."
        )
    with _any_damage(file):
        with zipfile.ZipFile(BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if not any(name.startswith("xl/") for name in archive.namelist()):
                raise file.error(
                    "is a zip archive, not an xlsx workbook. Unpack it, or save it as .xlsx or CSV."
                )
        file.check_expansion(unpacked, len(data))
        if unpacked > MAX_UNPACKED_BYTES:
            raise file.error(
                f"unpacks to more than {MAX_UNPACKED_BYTES >> 30} GiB, the limit. Save it as CSV."
            )
        return openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True, keep_links=False)


@contextmanager
def _any_damage(file: InputFile) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which are not read
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever the damage happens to cause
        raise file.error(
            f"cannot be read as a workbook ({type(error).__name__}: {str(error)[:100]}). "
            "Copy it again, or save it as CSV."
        ) from None


def _with_table(file: InputFile, sheets: dict[str, Any], options: TableOptions) -> list[str]:
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"] or list(sheets)
    tables, lengths = [], {}
    for name in visible:
        with _any_damage(file):
            lines = list(islice(_lines(sheets[name]), MAX_PREAMBLE_LINES))
        lengths[name] = len(lines)
        try:
            find_header(lines, options)
        except TableError:
            continue
        tables.append(name)
    if not tables:
        return sorted(visible, key=lengths.__getitem__)[-1:]  # reading it says what it lacks
    first, *rest = [name for name in tables if not _SUMMARY.search(name)] or tables
    # Arbin and Neware go on in Channel_1-008_2 or record_2 when a sheet is full.
    stem = re.fullmatch(r"(record|detail_\d.*?|channel_\d.*?)(?:_1)?", first, re.IGNORECASE)
    if rest and not (stem and all(re.fullmatch(rf"{re.escape(stem[1])}_\d+", name) for name in rest)):
        raise file.error(
            f"has tables in the sheets {', '.join(map(repr, [first, *rest]))}. Choose with --sheet NAME."
        )
    return [first, *rest]


def _lines(sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # cyclers state wrong ones
    width = 0
    rows: Iterable[tuple[object, ...]] = islice(sheet.iter_rows(values_only=True), MAX_SHEET_ROWS)
    for row in rows:
        texts = [_text(value) for value in row]
        while texts and not texts[-1]:
            texts.pop()
        width = max(width, len(texts))
        yield "\t".join(texts + [""] * (width - len(texts)) if texts else ())


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.year < 1901:  # a duration in a format for dates
        value -= datetime.datetime(1899, 12, 31)  # noqa: DTZ001
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else re.sub(r"[\t\r\n]", " ", str(value))
