import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packwatch.sources.logs import read_logs
from packwatch.sources.timeline import Timeline


def mended(*files, size=1000, wrap_s=None):
    timeline, times = Timeline(), []
    for stamps in files:
        batches = [np.array(stamps[at : at + size], float) for at in range(0, len(stamps), size)]
        times += timeline.follow("a.log", batches, lambda batch: batch, wrap_s)
    return np.concatenate(times)


@pytest.mark.parametrize("size", [1, 7, 100_000])
@pytest.mark.parametrize("period_s", [2**32 / 1e6, 86_400, 65.536, 60])
def test_a_wrapping_clock_is_unwrapped_exactly(caplog, period_s, size):
    true_s = np.arange(0.9, 3.2, 0.0031) * period_s
    np.testing.assert_allclose(mended(true_s % period_s, size=size), true_s)
    assert not caplog.text


def test_a_known_period_is_unwrapped_across_a_long_silence():
    assert mended([80_000, 82_800, 21_600, 21_601], wrap_s=86_400).tolist() == [
        80_000,
        82_800,
        108_000,
        108_001,
    ]


@pytest.mark.parametrize("size", [1, 2, 3, 100])
@pytest.mark.parametrize(
    ("stamps", "wanted", "warning"),
    [
        ([-1.7e9, -1.7e9 + 1, -1.7e9 + 2], [0, 1, 2], ""),
        ([5, 6, 5.99, 7], [5, 6, 6, 7], ""),
        ([5, 6, 5.5, 5.75, 7], [5, 6, 6, 6, 7], "steps back"),
        ([3599, 3600, 0, 3601, 3602], [3599, 3600, 3600, 3601, 3602], "steps back"),
        ([5, 6, 13, 7, 8], [5, 6, 6, 7, 8], "jumps for a moment"),
        ([900, 901, 2, 2, 2, 902, 903], [900, 901, 901, 901, 901, 902, 903], "set or restarted"),
        ([900, 901, 301, 302, 303], [900, 901, 901, 902, 903], "set or restarted (once, by up to 600 s)"),
        ([20, 21, 1.7e9, 1.7e9 + 1], [20, 21, 21, 22], "set or restarted"),
        ([20, 21, 5000, 5001], [20, 21, 5000, 5001], ""),
    ],
)
def test_a_faulty_clock_is_mended_and_named(caplog, stamps, wanted, warning, size):
    assert mended(stamps, size=size).tolist() == wanted
    assert warning in caplog.text if warning else not caplog.text


def test_files_keep_their_gap_or_follow_on(caplog):
    assert mended([0, 1], [5, 6], [0, 3]).tolist() == [0, 1, 5, 6, 6, 9]
    assert not caplog.text
    assert np.ptp(mended([1.7e9 + 50, 1.7e9 + 51], [1.7e9, 1.7e9 + 1])) == 2
    assert "order of time" in caplog.text


def test_times_cut_to_whole_seconds_are_named(tmp_path, caplog):
    (tmp_path / "a.log").write_text("".join(f"({k // 50}.000000) can0 102#01\n" for k in range(200)))
    list(read_logs(tmp_path / "a.log"))
    assert "cut to whole seconds" in caplog.text


_STAMPS = st.lists(st.floats(-1e10, 1e10) | st.floats(0, 100), min_size=1, max_size=20)


@given(st.lists(_STAMPS, min_size=1, max_size=3), st.integers(1, 8))
def test_time_never_steps_back(files, size):
    time_s = mended(*files, size=size)
    assert len(time_s) == sum(map(len, files))
    assert time_s[0] >= 0
    assert (np.diff(time_s) >= 0).all()
