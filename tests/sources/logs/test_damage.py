import gzip
import re
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch import InputError
from packwatch.records.frames import EXTENDED, FD
from packwatch.sources.logs import read_logs
from tests.sources.damage import damaged
from tests.sources.logs.samples import FRAMES, TEXTS, read, write_with_python_can

GOOD = "(1.000000) can0 123#1122334455667788\n"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("logs") / "a.log"


@pytest.fixture(scope="module")
def blf(tmp_path_factory):
    return write_with_python_can(tmp_path_factory.mktemp("blf") / "a.blf").read_bytes()


@pytest.mark.parametrize(
    "line",
    [
        "(1.500000) can0 123#11223",
        "(1.500000) can0 123#1122(1.600000) can0 123#11",
        "(1.500000) can0 123#112233445566778899",
        "(1.500000) can0 123#11GG",
        "(1.5x0000) can0 123#11",
        "(1.500000) can0 123456789#11",
        "(1.500000) can0 12",
        "(1.50",
        "(999999999999999999999.0) can0 123#11",
        f"(1.500000) {'c' * 65} 123#11",
    ],
)
def test_a_damaged_candump_line_is_skipped_counted_and_located(path, caplog, line):
    path.write_text(f"{GOOD}\n{line}\n{GOOD}")
    assert read(path) == ([(1.0, 0x123, 0, bytes.fromhex("1122334455667788"), "can0")] * 2, 1)
    assert "skipped 1 damaged frame(s), the first at line 3" in caplog.text


# Where bytes have no fixed width, a cut inside the last cannot be told from a missing line end.
@pytest.mark.parametrize("name", [n for n in TEXTS if not re.search("decimal|named|resaved|one-number", n)])
def test_a_log_cut_anywhere_in_its_last_line_gives_no_wrong_bytes(path, name):
    lines = re.split(r"(?<=[\r\n])", TEXTS[name][2])
    last = max(number for number, line in enumerate(lines) if re.search("18FF50E5|419385573", line, re.I))
    for size in range(len(lines[last])):
        path.write_text("".join(lines[:last]) + lines[last][:size])
        got = [(frame[1], frame[3]) for frame in read(path)[0]]
        assert got == [frame[1:] for frame in FRAMES[: len(got)]], lines[last][:size]


_FRAME = st.tuples(
    st.sampled_from([0, 1, 999_999, 2_000_000]),
    st.sampled_from(["can0", "can1", "can10", "a_rather_long_name"]),
    st.integers(0, 0x7FF) | st.integers(0, 0x1FFFFFFF),
    st.binary(max_size=8) | st.binary(min_size=12, max_size=64),
)


@given(st.lists(_FRAME, min_size=1, max_size=30))
def test_the_candump_kernel_reads_back_whatever_is_written(path, frames):
    microseconds, lines, wanted = 1_700_000_000_000_000, [], []
    for step, bus, can_id, data in frames:
        microseconds += step
        stamp = f"{microseconds // 10**6}.{microseconds % 10**6:06}"
        lines.append(
            f"({stamp}) {bus} {can_id:0{8 if can_id > 0x7FF else 3}X}#{'#1' * (len(data) > 8)}{data.hex()}\n"
        )
        flags = EXTENDED * (can_id > 0x7FF) | FD * (len(data) > 8)
        wanted.append((pytest.approx(float(stamp), abs=3e-7, rel=0), can_id, flags, data, bus))
    path.write_text("".join(lines))
    assert read(path) == (wanted, 0)


def test_the_shortest_lines_fit_and_a_long_log_comes_in_batches(path):
    path.write_text("(0) c 0#\n" + "(0)c 0#\n" * 599_999)
    sizes = [len(frames) for frames in read_logs(path)]
    assert sum(sizes) == 600_000
    assert len(sizes) > 2


def test_a_blf_object_of_no_size_is_refused_with_its_place(path, blf):
    stream = struct.pack("<4sHHLL", b"LOBJ", 32, 1, 0, 1) + bytes(32)
    container = struct.pack("<4sHHLL16x", b"LOBJ", 16, 1, 32 + len(stream), 10) + stream
    path.write_bytes(blf[:144] + container)
    with pytest.raises(InputError, match="damaged or cut short at byte 144"):
        read(path)


@pytest.mark.parametrize("harm", [lambda data: data[:-20], lambda data: data[:200] + bytes(8) + data[208:]])
def test_a_cut_or_corrupt_blf_is_refused_with_its_place(path, blf, harm):
    path.write_bytes(harm(blf))
    with pytest.raises(InputError, match="at byte 144"):
        read(path)


def test_a_cut_mf4_is_refused(tmp_path):
    pytest.importorskip("asammdf")
    path = write_with_python_can(tmp_path / "a.mf4")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="MF4"):
        read(path)


def _gives_frames_or_a_message(path, data):
    path.write_bytes(data)
    with suppress(InputError):
        frames, _ = read(path)
        time_s = np.array([frame[0] for frame in frames])
        assert np.isfinite(time_s).all()
        assert (np.diff(time_s) >= 0).all()
        assert max(frame[1] for frame in frames) <= 0x1FFFFFFF


@settings(max_examples=25)
@pytest.mark.parametrize("name", TEXTS)
@given(data=st.data())
def test_any_damage_to_a_text_log_gives_frames_or_a_message(path, name, data):
    _gives_frames_or_a_message(path, data.draw(damaged([TEXTS[name][2].encode()])))


@given(data=st.data())
def test_any_damage_to_a_binary_log_gives_frames_or_a_message(path, blf, data):
    stream = gzip.zlib.decompress(blf[176:])
    stored = blf[:144] + struct.pack("<4sHHLL16x", b"LOBJ", 16, 1, 32 + len(stream), 10) + stream
    _gives_frames_or_a_message(
        path, data.draw(damaged([blf, stored, gzip.compress(stored, mtime=0)]) | st.binary())
    )
