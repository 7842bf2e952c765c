import zipfile
from contextlib import suppress
from datetime import timedelta
from io import BytesIO

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch import InputError
from packwatch.sources.tables import TableOptions, load_table
from tests.sources.damage import damaged
from tests.sources.tables.samples import CLEAN, HEADER, START, assert_is_the_test

NAMES = HEADER.split(",")
ROWS = [[float(field) for field in line.split(",")] for line in CLEAN.split()[1:]]


def workbook(path, sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "time",
    [float, str, lambda s: timedelta(seconds=s), lambda s: START.replace(tzinfo=None) + timedelta(seconds=s)],
    ids=["number", "text", "duration", "date"],
)
def test_the_sheet_with_the_table_is_found(tmp_path, time):
    rows = [["Rig 2"], [], [None, *NAMES], *([None, time(row[0]), *row[1:]] for row in ROWS)]
    assert_is_the_test(load_table(workbook(tmp_path / "a.dat", {"Info": [["Operator", "-"]], "Data": rows})))


def test_a_test_that_goes_on_in_a_second_sheet(tmp_path):
    sheets = {"Channel_1-008": ROWS[:25], "Channel_1-008_1": ROWS[25:], "Statistics_1-008": ROWS[-1:]}
    path = workbook(tmp_path / "a.xlsx", {name: [NAMES, *rows] for name, rows in sheets.items()})
    assert_is_the_test(load_table(path))


def test_two_tables_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", {"Cold": [NAMES, *ROWS[:5]], "Warm": [NAMES, *ROWS]})
    with pytest.raises(InputError, match=r"'Cold', 'Warm'.*--sheet"):
        load_table(path)
    assert_is_the_test(load_table(path, TableOptions(sheet="warm")))


@pytest.mark.parametrize(
    ("member", "size", "message"), [("xl/workbook.xml", 20 << 20, "500 times"), ("a.csv", 1, "zip archive")]
)
def test_other_archives_are_refused(tmp_path, member, size, message):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, b" " * size)
    with pytest.raises(InputError, match=message):
        load_table(tmp_path / "a.xlsx")


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    path = workbook(tmp_path_factory.mktemp("workbook") / "a.xlsx", {"Data": [NAMES, *ROWS[:5]]})
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@settings(max_examples=50)
@given(data=st.data())
def test_any_damage_gives_rows_or_a_message(tmp_path_factory, members, data):
    sheet, packed = "xl/worksheets/sheet1.xml", BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in (members | {sheet: data.draw(damaged([members[sheet]]))}).items():
            archive.writestr(name, content)
    path = tmp_path_factory.getbasetemp() / "damaged.xlsx"
    path.write_bytes(packed.getvalue()[: data.draw(st.sampled_from([None, None, -30]))])
    with suppress(InputError):
        assert 0 < len(load_table(path)) <= 5
