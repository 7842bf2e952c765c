"""The parsing kernel against Python's own `float` and `csv`."""

import csv
import random
from decimal import Decimal

import numpy as np
import pytest

from packwatch.sources.tables import load_table, numbers
from packwatch.sources.tables.rows import RowParser


def parsed(text, fields=1, delimiter=",", mark="."):
    """The values, and the text of each field that was left for Python; or None if the lines are irregular."""
    data = text.encode()
    form = numbers.Form(ord(delimiter), ord(mark), np.arange(fields), np.zeros(fields, bool), fields)
    values = np.empty((text.count("\n"), fields))
    left = np.empty((values.size, 4), np.int64)
    rows, lefts = numbers.parse_lines(np.frombuffer(data, np.uint8), form, values, left)
    if rows == numbers.IRREGULAR:
        return None
    return values[:rows], {(r, c): data[start:end].decode() for r, c, start, end in left[:lefts].tolist()}


def left_of_exact(texts):
    """Those that were left for Python, once all the others are found to have the bits that it gives."""
    values, left = parsed("\n".join(texts) + "\n")
    read = [row for row in range(len(texts)) if (row, 0) not in left]
    assert values[read, 0].tobytes() == np.array([float(texts[row]) for row in read]).tobytes()
    return list(left.values())


@pytest.mark.parametrize("form", ["{:.3f}", "{:.9f}", "{!r}", "{:.18e}", "{:+.6E}", "{:12.4f}", "{:.0f}"])
def test_numbers_as_programs_print_them_are_read_to_the_last_bit(form):
    rng = np.random.default_rng(1)
    values = rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(-3, 9, 20_000)
    assert len(left_of_exact([form.format(value) for value in values.tolist()])) < 20


def test_a_number_nearly_halfway_between_two_floats_is_right_or_left():
    below = np.random.default_rng(2).uniform(1, 1e4, 5000)
    halfway = [(Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2 for x in below]
    assert len(left_of_exact([f"{x:.19g}" for x in halfway])) < 50
    assert left_of_exact(["9007199254740993", "1e23", "1e-30", "0." + "3" * 20, "-0.0", "-0e0", "1e22"]) == [
        *("9007199254740993", "1e23", "1e-30", "0." + "3" * 20)
    ]


def test_what_is_read_of_any_text_is_what_csv_and_float_make_of_it():
    rng, regular = random.Random(3), 0
    pieces = [*"0123456789", *'..--+eE ",,,', "nan", "NaN", "x", "µ", "00000000"]
    for _ in range(20_000):
        line = "".join(rng.choices(pieces, k=rng.randint(1, 9)))
        if result := parsed(line + "\n", fields=2):
            regular, (values, left) = regular + 1, result
            row = [field.strip() for field in next(csv.reader([line], skipinitialspace=True))]
            assert not any(row[2:])
            for column, field in enumerate(row[:2]):
                if (0, column) in left:
                    assert left[0, column].strip() == field
                else:
                    np.testing.assert_equal(values[0, column], float(field or "nan"), line)
    assert regular > 3000


@pytest.mark.parametrize("line", ["1", "1,2,3", '1,"2', '1,2"', '"1"x,2'])
def test_a_line_that_is_short_or_long_or_badly_quoted_is_irregular(line):
    assert parsed(f"1,2\n{line}\n", fields=2) is None


def test_dates_quotes_words_and_decimal_commas_need_no_reading_line_by_line(tmp_path, monkeypatch):
    path = tmp_path / "export.csv"
    rows = [f'2026-03-01 12:00:{s:02};"-1,5";3,7{s:02};{"n/a" if s == 3 else "3,6"};"a;b";' for s in range(9)]
    path.write_text("\n".join(["time;current_a;cell_1_v;cell_2_v;remark;", *rows]))
    monkeypatch.delattr(RowParser, "_row")
    table = load_table(path)
    assert table.time_s.tolist() == list(range(9)) and (table.current_a == -1.5).all()
    np.testing.assert_equal(table.voltage_v[2:4], [[3.702, 3.6], [3.703, np.nan]])
