import orjson
import pytest

from packwatch import InputError
from packwatch.alerts.book import AlertBook
from packwatch.alerts.rules import with_overrides
from packwatch.common.wording import name_cells
from packwatch.records.findings import Finding
from packwatch.records.state import iso

RULES = with_overrides({"imbalance": {"hold_s": 10, "clear_s": 100}})


def found(severity="warning", fading=False, cells=(3,)):
    return [Finding("imbalance", "cell 3", cells, severity, f"it is {severity}", {"soc": 0.1}, fading)]


@pytest.fixture
def book():
    book = AlertBook("rig", RULES, float)
    book.report("test", 0, found())
    book.advance(50)
    return book


def test_an_alert_is_raised_when_its_hold_ends_however_late_the_book_looks(book):
    ((time_s, alert),) = book.take_changes()
    assert (time_s, alert["raised_at"], alert["evidence"]) == (10, iso(10), {"soc": 0.1})


def test_a_fading_finding_raises_nothing_but_keeps_an_alert_open(book):
    quiet = AlertBook("rig", RULES, float)
    for each in (quiet, book):
        each.report("test", 60, found(fading=True))
        each.advance(1000)
    assert (len(quiet.open()), len(book.open())) == (0, 1)


def test_it_clears_only_after_an_unbroken_quiet_time_which_a_return_doubles(book):
    for time_s, findings in ((60, []), (150, found()), (160, []), (359, [])):
        book.report("test", time_s, findings)
    assert len(book.open()) == 1
    book.advance(400)
    assert (book.open(), book.cleared[0]["cleared_at"]) == ([], iso(360))


def test_a_fault_that_keeps_coming_back_becomes_one_alert_and_clears_within_an_hour(book):
    for time_s in range(60, 86_400, 300):
        book.report("test", time_s, [])
        book.report("test", time_s + 280, found())
    book.report("test", 86_500, [])
    assert (len(book.cleared), len(book.open())) == (1, 1)
    book.advance(86_500 + 3600)
    assert book.open() == []


def test_escalation_keeps_the_id_and_asks_for_a_new_acknowledgement(book):
    first = book.acknowledge(book.open()[0]["id"], 55)
    assert book.acknowledge(first["id"], 58)["acknowledged_at"] == iso(55)
    book.report("test", 60, found("critical"))
    book.report("test", 70, found("warning"))
    (alert,) = book.open()
    assert (alert["id"], alert["message"], alert["acknowledged_at"]) == (first["id"], "it is critical", None)
    assert first["severity"] == "warning"


def test_one_detector_does_not_clear_the_alerts_of_another(book):
    book.report("other", 1000, [])
    book.advance(5000)
    assert len(book.open()) == 1


def test_an_open_alert_comes_back_as_itself(book):
    resumed = AlertBook("rig", RULES, float)
    resumed.restore(orjson.loads(orjson.dumps(book.save())))
    resumed.report("test", 500, found())
    resumed.advance(1000)
    assert (resumed.open(), resumed.take_changes()) == (book.open(), [])


def test_a_kind_can_be_turned_off():
    book = AlertBook("rig", with_overrides({"imbalance": {"enabled": False}}), float)
    book.report("test", 0, found())
    book.advance(1e6)
    assert book.open() == []


@pytest.mark.parametrize(
    ("overrides", "says"),
    [
        ({"imbalnce": {}}, "Did you mean 'imbalance'"),
        ({"stale": {"hold": 1}}, "Did you mean 'hold_s'"),
        ({"stale": {"hold_s": -1}}, "0 or more"),
        ({"stale": {"enabled": 1.0}}, "true or false"),
    ],
)
def test_a_bad_threshold_is_explained(overrides, says):
    with pytest.raises(InputError, match=says):
        with_overrides(overrides)


def test_cells_are_named_in_runs():
    assert name_cells([7]) == "cell 7"
    assert name_cells([31, 30, *range(1, 13)]) == "cells 1–12, 30 and 31"
    assert name_cells(range(1, 100, 2)).startswith("50 cells (1, 3, ")
