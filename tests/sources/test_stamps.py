from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packwatch.sources.stamps import clock_s, date_orders, date_s

NOON_S = 1_772_366_400  # 2026-03-01 12:00 UTC


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("25:19:08.386", 91_148.386),
        ("144:02:18", 518_538),
        ("0:00:01,5", 1.5),
        ("  2d 00:00:9.31", 172_809.31),
        ("1 day, 0:00:01", 86_401),
        ("1.02:00:00", 93_600),
        ("1:02:00:00", 93_600),
        ("18:58:39:092", 68_319.092),
        ("18:41.8", 1121.8),
        ("12:00:01 AM", 1),
        ("1:30 pm", 48_600),
    ],
)
def test_durations(text, seconds):
    assert clock_s(text) == pytest.approx(seconds)


def test_two_parts_need_a_unit():
    assert (clock_s("12:34", 1), clock_s("12:34", 60)) == (754, 45_240)
    with pytest.raises(ValueError, match="12:34"):
        clock_s("12:34")


@pytest.mark.parametrize(
    ("text", "order"),
    [
        ("2026-03-01T12:00:00Z", None),
        ("2026-03-01 06:30:00.000-05:30", None),
        ("2026/03/01 12:00", None),
        ("01.03.2026 12:00:00", "dmy"),
        ("3/1/26 12:00:00 PM", "mdy"),
        ("01-Mar-26 12:00:00 PM", "mdy"),
        ("Sun, 1 March 2026 12:00:00 GMT", None),
        ("Mar 1, 2026 12:00", "dmy"),
        ("20260301T120000", None),
        ("20260301_120000", None),
        ("1.3.2026 12.00.00", "dmy"),
        ("1 mars 2026 12:00", None),
        ("2026年3月1日 12:00:00", None),
        ("2026. 3. 1. 오후 12:00:00", None),
        ("2026/3/1 下午12:00:00", None),
        ("2026-03-01 12:00:00 CET", None),
        ("Sun Mar 01 2026 13:00:00 GMT+0100 (Central European Standard Time)", None),
    ],
)
def test_dates(text, order):
    assert date_s(text, order) == NOON_S


@pytest.mark.parametrize(
    ("dates", "orders"),
    [
        (["01/02/2026", "13/02/2026"], ["dmy"]),
        (["01/02/2026", "01/13/2026"], ["mdy"]),
        (["01/02/2026", "02/02/2026"], ["dmy"]),
        (["01/02/2026", "01/03/2026"], ["mdy"]),
        (["01.02.2026"], ["dmy"]),
        (["01/02/2026"], ["dmy", "mdy"]),
        (["01/02/2026", "05/02/2026"], ["dmy", "mdy"]),
    ],
)
def test_the_order_of_day_and_month_comes_only_from_evidence(dates, orders):
    assert date_orders(dates)[0] == orders


@given(st.text("0123456789:.,-/+ TZdpmMar", max_size=30))
def test_any_text_is_a_time_or_a_value_error(text):
    for parse in (lambda: clock_s(text, 1), lambda: date_s(text, date_orders([text])[0][0])):
        with suppress(ValueError):
            assert abs(parse()) < 1e13
