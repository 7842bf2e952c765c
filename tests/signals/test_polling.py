"""Asking a BMS for its cells. The BMS here is can-isotp's own stack, on python-can's virtual bus."""

import time

import can
import isotp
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
