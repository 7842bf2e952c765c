"""Cycles, notes, trends and the voltages behind an alert, on each kind of database."""

import csv
import io
from datetime import datetime

import numpy as np
import pytest

from packwatch.health.evidence import evidence
from packwatch.records.notes import new_note
from packwatch.records.state import iso
from packwatch.storage.export import Selection, csv_pieces
from packwatch.storage.location import opened
from tests.storage.made import NOON, alert, at, cycle, running, samples

pytestmark = pytest.mark.slow

TEXT = '=SUM(A1), "<b>Ω</b>"\nline two'
EVER = at(0), at(2 * NOON)


async def test_a_cycle_grows_in_its_row_and_a_note_stays_text(dsn, tmp_path):
    note = new_note("rig", NOON, "note", [3], TEXT)
    async with running(tmp_path, dsn) as store:
        for end_s in (60, 600, 300):
            store.add_entry("cycles", "rig", cycle(NOON, NOON + end_s))
        store.add_entry("notes", "rig", note)
        store.add_entry("notes", "rig", note)
        store.add_alert(snoozed := alert(modules=[1], snoozed_until=iso(NOON + 9)))
        await store.drain()
        await store.reader.add_note(general := new_note("rig", NOON + 1, "note", [], "Cleaned"))
        assert await store.reader.cycles("rig", *EVER, 9) == [cycle(NOON, NOON + 600)]
        assert await store.reader.notes("rig", *EVER, 9, 3) == [general, note]
        assert await store.reader.notes("rig", *EVER, 9, 2) == [general]
        assert await store.reader.alert("a1") == snoozed

    async def exported(rows):
        async with opened(dsn) as database:
            text = "".join([piece async for piece in csv_pieces(database, Selection(rows))])
        return list(csv.DictReader(io.StringIO(text)))

    assert [row["text"] for row in await exported("notes")] == ["'" + TEXT, "Cleaned"]
    assert [(row["ah"], row["energy_efficiency"]) for row in await exported("cycles")] == [("-12.5", "")]


@pytest.mark.parametrize("every_s", [1, 60], ids=["samples", "minutes"])
async def test_the_plot_of_a_resistance_has_that_slope(dsn, tmp_path, every_s):
    sent = samples(NOON + every_s * np.arange(90))
    sent.pack["current_a"] = current_a = 40 * np.sin(np.arange(90.0))
    sent.cells["voltage_v"][:, 2] += 0.002 * current_a
    async with running(tmp_path, dsn) as store:
        store.add_samples("rig", sent)
        await store.drain()
        about = alert(cleared_at=iso(NOON + 6000))
        found = evidence(about, await store.reader.measured(about))
        early = alert(raised_s=NOON - 9, cleared_at=iso(NOON - 5))
        assert evidence(early, await store.reader.measured(early))["x"] == []
    assert (found["axis"], len(found["x"]) >= 89, found["cells"][0]["cell"]) == ("current_a", True, 3)
    assert np.polyfit(found["x"], found["cells"][0]["deviation_v"], 1)[0] == pytest.approx(0.002, rel=0.01)
    assert max(found["band_high_v"]) == pytest.approx(0.0026, abs=2e-4)


async def test_a_fading_cell_has_a_forecast_until_it_is_replaced(dsn, tmp_path):
    day = np.arange(21.0)
    sent = samples(NOON + 86_400 * day)
    sent.cells["capacity_ah"][:] = 50
    sent.cells["capacity_ah"][:, 2] -= 0.25 * day
    async with running(tmp_path, dsn) as store:
        store.add_samples("rig", sent)
        await store.drain()
        trends = await store.reader.trends("rig", 3, {"low_capacity": 0.2, "high_resistance": 1.0})
        assert trends["capacity_ah"] == (50 - 0.25 * day[:20]).tolist()
        assert trends["soc_spread"][0] == pytest.approx(3e-4, abs=1e-5)
        (forecast,) = trends["forecasts"]
        earliest, latest = (datetime.fromisoformat(forecast[end]) for end in ("earliest", "latest"))
        assert at(NOON + 20 * 86_400) < earliest < at(NOON + 40 * 86_400) < latest
        await store.reader.add_note(new_note("rig", NOON + 15 * 86_400, "replacement", [3], "New"))
        assert (await store.reader.trends("rig", 3, {"low_capacity": 0.2}))["forecasts"] == []
        assert (await store.reader.trends("none", None, {}))["time"] == []
