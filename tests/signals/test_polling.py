"""Asking a BMS for its cells. The BMS here is can-isotp's own stack, on python-can's virtual bus."""

import time

import can
import isotp
import numpy as np
import pytest

from packwatch.common.errors import InputError
from packwatch.signals.polling import poller_for
from packwatch.signals.profile import profile_names
from packwatch.signals.settings import SignalSettings
from tests.signals.bus import LEAF_MV, LEAF_REPLY, batch, decoder_for, frame, latest, reply_frames
from tests.support import eventually


def poller(profile="nissan-leaf"):
    return poller_for(SignalSettings(profile=profile, poll=True))


def sent(messages):
    return [f"{message.arbitration_id:X} {message.data[:4].hex()}" for message in messages]


def test_a_fake_bms_gives_its_cells_when_asked(request):
    asker, decoder, asked = poller(), decoder_for(None, 96, profile="nissan-leaf"), []
    decoder.prepare()
    with can.Bus(request.node.name, "virtual") as ours, can.Bus(request.node.name, "virtual") as theirs:
        bms = isotp.CanStack(theirs, address=isotp.Address(txid=0x7BB, rxid=0x79B))
        bms.start()

        def step():
            if (question := bms.recv()) is not None:
                asked.append(bytes(question))
                bms.send(LEAF_REPLY)
            frames = batch(iter(lambda: ours.recv(0), None))
            for message in asker.step(time.monotonic(), frames):
                ours.send(message)
            decoder.feed(frames)
            return decoder.flush()

        try:
            rows = eventually(step)
        finally:
            bms.stop()
    assert latest(rows) == pytest.approx(LEAF_MV / 1e3)
    assert set(asked) == {b"\x21\x02"}


@pytest.mark.parametrize("name", profile_names())
def test_there_is_no_poller_unless_asked_for(name):
    assert poller_for(SignalSettings(profile=name)) is None


def test_a_broadcasting_bms_cannot_be_polled():
    with pytest.raises(InputError, match="nothing to ask for"):
        poller("orion")


def test_requests_go_one_at_a_time_and_in_turn():
    asker, nothing = poller("kia-niro"), batch([])
    assert sent(asker.step(0, nothing)) == ["7E4 03220101"]
    assert sent(asker.step(0.02, batch(reply_frames(0, 0x7EC, b"\x7f\x22\x78")))) == []
    first, *rest = reply_frames(0, 0x7EC, b"\x62\x01\x01" + bytes(30))
    assert sent(asker.step(0.04, batch([first]))) == ["7E4 30000500"]
    assert sent(asker.step(0.06, batch(rest[:-1]))) == []
    assert sent(asker.step(0.08, batch(rest[-1:]))) == ["7E4 03220102"]
    assert sent(asker.step(1.0, nothing)) == []
    assert sent(asker.step(1.1, nothing)) == ["7E4 03220103"]


def test_it_gives_way_to_another_tester_but_not_to_its_own_echo():
    asker = poller()
    assert sent(asker.step(0.02, batch(asker.step(0, batch([]))))) == []
    assert sent(asker.step(2, batch([]))) == ["79B 022102ff"]
    theirs = [frame(0, 0x79B, b"\x02\x21\x01"), reply_frames(0.01, 0x7BB, LEAF_REPLY)[0]]
    assert sent(asker.step(2.1, batch(theirs))) == sent(asker.step(10, batch([]))) == []
    assert sent(asker.step(20, batch([]))) == ["79B 022102ff"]


def times_asked(asker, seconds, traffic=lambda now_s: []):
    return [now_s for now_s in np.arange(*seconds, 0.5) if asker.step(now_s, batch(traffic(now_s)))]


def test_a_silent_bms_is_asked_less_and_less_until_its_bus_wakes():
    asker = poller()
    asked_s = times_asked(asker, (0, 2000))
    assert len(asked_s) < 16
    assert asked_s[-1] - asked_s[-2] > 600
    assert "does not answer" in asker.problem
    assert sent(asker.step(2000, batch([frame(0, 0x1DB, bytes(8))]))) == ["79B 022102ff"]


def test_traffic_that_never_stops_does_not_keep_it_asking():
    assert len(times_asked(poller(), (0, 1000), lambda _: [frame(0, 0x1DB, bytes(8))])) < 16


def test_an_answer_ends_the_back_off():
    asker = poller()
    last_s = times_asked(asker, (0, 300))[-1]
    asker = poller()
    times_asked(asker, (0, last_s + 0.1))
    asker.step(last_s + 0.1, batch(reply_frames(0, 0x7BB, LEAF_REPLY)))
    assert asker.problem is None
    assert times_asked(asker, (last_s + 0.5, last_s + 2.5)) == [last_s + 2]


def test_it_waits_on_response_pending():
    asker, pending = poller("kia-niro"), batch(reply_frames(0, 0x7EC, b"\x7f\x22\x78"))
    asker.step(0, batch([]))
    assert sent(asker.step(0.1, pending)) == sent(asker.step(4, pending)) == []
    assert times_asked(asker, (4, 10)) == [9.5]
    assert asker.problem is None


def test_a_refusal_is_reported_and_not_repeated_at_once(caplog):
    asker = poller()
    asker.step(0, batch([]))
    asker.step(0.1, batch(reply_frames(0, 0x7BB, b"\x7f\x21\x22")))
    assert asker.problem == "the BMS refuses the request 21 02: conditions not correct (0x22)"
    assert "conditions not correct" in caplog.text
    assert times_asked(asker, (1, 61)) == [60.5]
    asker.step(60.6, batch(reply_frames(0, 0x7BB, LEAF_REPLY)))
    assert asker.problem is None


def test_daly_is_asked_in_plain_frames_and_left_to_finish():
    asker = poller("daly")
    (message,) = asker.step(0, batch([]))
    assert (message.arbitration_id, message.is_extended_id, message.data) == (0x18900140, True, bytes(8))
    assert sent(asker.step(0.02, batch([frame(0, 0x18904001, b"\x10" * 8)]))) == []
    assert sent(asker.step(0.15, batch([]))) == ["18950140 00000000"]


def test_a_fake_bms_is_polled_over_can_fd(request):
    asker = poller_for(SignalSettings(profile="hyundai-e-gmp", poll=True, fd=True))
    decoder, volts = decoder_for(None, 192, profile="hyundai-e-gmp"), np.full(192, np.nan)
    with can.Bus(request.node.name, "virtual") as ours, can.Bus(request.node.name, "virtual") as theirs:
        options = {"can_fd": True, "tx_data_length": 24}
        bms = isotp.CanStack(theirs, address=isotp.Address(txid=0x7EC, rxid=0x7E4), params=options)
        bms.start()

        def step():
            if (question := bms.recv()) is not None:
                bms.send(b"\x62" + question[1:] + bytes([180 + question[2]]) * 70)
            frames = batch(iter(lambda: ours.recv(0), None))
            for message in asker.step(time.monotonic(), frames):
                assert message.is_fd
                ours.send(message)
            for row in (*decoder.feed(frames).voltage_v, *decoder.flush().voltage_v):
                np.fmax(volts, row, out=volts)
            return np.isfinite(volts).all()

        try:
            eventually(step)
        finally:
            bms.stop()
    assert volts == pytest.approx(np.repeat([182, 183, 184, 190, 191, 192], 32) * 0.02)


@pytest.mark.parametrize(
    "request_keys",
    [
        'protocol = "daly"\nid = 0x18D90140',
        'protocol = "daly"\nid = 0x18900140\ndata = "01"',
        'id = 1\ndata = "22"\ncount = 13',
        'id = 1\ndata = "31 01"',
        "id = 1",
    ],
)
def test_a_profile_cannot_hold_a_request_that_writes(tmp_path, request_keys):
    cells = 'format = 2\ncell_voltage = { id = 2, bits = "0|8@1+" }\n'
    (tmp_path / "own.toml").write_text(f"{cells}[request]\nreply_id = 2\nevery_s = 1\n{request_keys}")
    with pytest.raises(InputError, match=r"only reads|after the service"):
        poller(str(tmp_path / "own.toml"))
