"""What a route hears of an alert that is snoozed."""

import orjson
import pytest

from packwatch.alerts.book import AlertBook
from packwatch.alerts.rules import with_overrides
from packwatch.notify.outbox import Outbox
from packwatch.notify.settings import RouteSettings
from packwatch.records.findings import Finding
from packwatch.records.state import iso

RULES = with_overrides({kind: {"hold_s": 0, "clear_s": 0} for kind in ("imbalance", "over_voltage")})


class Snoozed:
    """An alert that was sent at 0 s, and snoozed until 100 s."""

    def __init__(self, folder, kind):
        self.kind, self.book = kind, AlertBook("rig", RULES, float)
        self.outbox = Outbox(folder / "outbox.json", {"ops": RouteSettings(webhook="http://127.0.0.1:9/")})
        assert self.heard(0, "warning") == ["raised"]
        assert self.book.snooze(self.book.open()[0]["id"], 1, 99)["snoozed_until"] == iso(100)
        assert self.heard(2, "warning") == []

    def heard(self, time_s, severity):
        self.book.report("test", time_s, [Finding(self.kind, "3", (3,), severity, "")] * bool(severity))
        for _, alert in self.book.take_changes():
            self.outbox.add(alert)
        group = self.outbox.next_group("ops")
        self.outbox.delivered("ops")
        return [event["event"] for event in group["events"]] if group else []

    def restart(self):
        saved, self.book = orjson.dumps(self.book.save()), AlertBook("rig", RULES, float)
        self.book.restore(orjson.loads(saved))


@pytest.fixture
def snoozed(tmp_path):
    return Snoozed(tmp_path, "imbalance")


def test_it_is_sent_again_when_the_snooze_ends_also_after_a_restart(snoozed):
    snoozed.restart()
    assert [snoozed.heard(time_s, "warning") for time_s in (99, 100, 101)] == [[], ["raised"], []]


def test_an_escalation_is_sent_and_ends_the_snooze(snoozed):
    assert snoozed.heard(10, "critical") == ["raised"]
    assert snoozed.book.open()[0]["snoozed_until"] is None


@pytest.mark.parametrize(
    ("kind", "severity", "events"),
    [
        ("imbalance", "warning", []),
        ("imbalance", "critical", ["raised"]),
        ("over_voltage", "warning", ["raised"]),
    ],
)
def test_one_that_comes_back_stays_quiet_unless_it_is_worse_or_about_a_limit(
    tmp_path, kind, severity, events
):
    snoozed = Snoozed(tmp_path, kind)
    assert snoozed.heard(10, None) == []
    snoozed.restart()
    assert snoozed.book.open() == []
    assert snoozed.heard(20, severity) == events


def test_a_new_cell_inherits_no_snooze(snoozed):
    snoozed.book.withdraw(10, [3])
    assert snoozed.heard(20, "warning") == ["raised"]
