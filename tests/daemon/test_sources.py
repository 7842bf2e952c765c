"""The contract of `Source`. A new kind of source adds a function to `KINDS`."""

import time
from contextlib import contextmanager

import can
import numpy as np
import pytest

from packwatch.daemon.sources import source_for
from packwatch.pipeline.settings import PackSettings
from packwatch.records.readings import Readings
from tests.notify.broker import MOSQUITTO, Broker
from tests.signals.bus import LEAF_MV, LEAF_REPLY, reply_frames
from tests.support import eventually

VOLTS = np.array(LEAF_MV[:96]) / 1e3
LEAF = {"signals": {"profile": "nissan-leaf"}}


@contextmanager
def bus(folder):
    """Yields the pack's keys, and a function that sends `VOLTS` once more."""

    def send():
        for message in reply_frames(0, 0x7BB, LEAF_REPLY):
            bms.send(message)

    with can.Bus(str(folder), "virtual") as bms:
        yield LEAF | {"source": {"interface": "virtual", "channel": str(folder)}}, send


@contextmanager
def log(folder):
    with can.CanutilsLogWriter(folder / "pack.log") as writer:
        for scan in range(200):
            for message in reply_frames(1000 + scan / 2, 0x7BB, LEAF_REPLY):
                writer.on_message_received(message)
    yield LEAF | {"source": {"log": folder / "pack.log", "speed": 4}}, lambda: None


@contextmanager
def broker(folder):
    if not MOSQUITTO:
        pytest.skip("needs mosquitto")
    with (mosquitto := Broker(folder)):
        source = {"mqtt": f"mqtt://127.0.0.1:{mosquitto.port}", "bridge": "ovms", "prefix": "car"}
        yield (
            {"source": source},
            lambda: mosquitto.publish([("car/metric/v/b/c/voltage", str(VOLTS.tolist()))]),
        )


KINDS = [bus, log, broker]


@pytest.fixture(params=KINDS)
def sources(request, tmp_path):
    """Two packs on one input, not yet started, and the function that sends to them."""
    with request.param(tmp_path) as (keys, send):
        settings, opened = PackSettings(name="rig", cells=96, model="nmc", capacity_ah=60, **keys), {}
        both = [source_for(settings, settings.load_model(), opened) for _ in range(2)]
        both[0].prepare()
        yield *both, send
        for source in both:
            source.stop()


def heard(source, send, scans=2):
    """Take until every cell has been delivered so many times."""
    deliveries = []

    def is_enough():
        send()
        time.sleep(source.take_every_s)
        deliveries.append(source.take())
        return np.min(sum(np.isfinite(each.readings.voltage_v).sum(axis=0) for each in deliveries)) >= scans

    eventually(is_enough)
    return deliveries


def test_it_delivers_what_was_sent_in_order_and_on_its_clock(sources):
    source, _, send = sources
    source.start()
    deliveries = heard(source, send)
    rows = Readings.joined([each.readings for each in deliveries])
    np.testing.assert_allclose(np.nanmin(rows.voltage_v, axis=0), VOLTS)
    np.testing.assert_allclose(np.nanmax(rows.voltage_v, axis=0), VOLTS)
    assert (np.diff(rows.time_s) >= 0).all()
    assert rows.time_s[-1] <= deliveries[-1].until_s <= source.clock.now()
    assert source.clock.wall(rows.time_s[-1]) == pytest.approx(time.time(), abs=30)
    arrivals = [each for each in deliveries if each.oldest_s is not None]
    assert arrivals and all(each.oldest_s <= each.until_s for each in arrivals)
    status = source.status()
    assert (status.is_up, status.problems, status.lost, status.rejected) == (True, (), 0, 0)
    assert status.received > 0


def test_before_it_starts_it_has_a_status_and_nothing_to_show(sources):
    source, *_ = sources
    assert not source.pending()
    assert source.status().received == 0


def test_two_packs_on_one_input_each_get_all_of_it_and_a_stop_holds_nothing_back(sources):
    first, second, send = sources
    first.start()
    second.start()
    rows = [each.readings for each in heard(first, send)]
    first.stop()
    second.stop()
    rows, others = Readings.joined([*rows, first.take().readings]), second.take().readings
    assert np.isfinite(others.voltage_v).sum() == np.isfinite(rows.voltage_v).sum()
    assert not first.pending() and not second.pending()


def test_it_goes_on_after_a_reset_and_from_any_saved_state(sources, tmp_path):
    source, _, send = sources
    source.restore({})
    source.restore({"of_another_source_s": np.array(1.0)})
    source.start()
    last_s = Readings.joined([each.readings for each in heard(source, send, 1)]).time_s[-1]
    np.savez(tmp_path / "saved.npz", **source.save())
    source.reset()
    with np.load(tmp_path / "saved.npz") as saved:
        source.restore(dict(saved))
        np.testing.assert_equal(source.save(), dict(saved))
    assert Readings.joined([each.readings for each in heard(source, send, 1)]).time_s[0] >= last_s
