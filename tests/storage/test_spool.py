"""The queue on disk: order, restarts, damage, its limit, and a disk that is full."""

import os
import resource
import signal
from contextlib import contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.common.errors import InputError
from packwatch.storage import spool as spool_module
from packwatch.storage.spool import MARK, Record, Spool


def records(numbers):
    return [Record(2, b"%06d" % number + MARK * 20) for number in numbers]


def opened(folder, limit_bytes=1_000_000):
    spool = Spool(folder, limit_bytes)
    spool.open()
    return spool


def saved(spool, numbers):
    spool.put(records(numbers))
    spool.save()
    return spool


def taken(spool):
    numbers = []
    while batch := spool.oldest():
        numbers += [int(record.payload[:6]) for record in batch.records]
        spool.confirm(batch)
    return numbers


@contextmanager
def files_limited_to(size):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@settings(max_examples=40)
@given(st.lists(st.sampled_from(["add", "add", "send", "send and lose the reply", "kill"]), max_size=25))
def test_everything_arrives_in_order_whatever_is_killed_when(tmp_path_factory, steps):
    folder = tmp_path_factory.mktemp("spool")
    spool, added, arrived = opened(folder, 30_000), 0, []
    for step in steps:
        if step == "add":
            saved(spool, range(added, added := added + 11))
        elif step == "kill":
            spool = opened(folder, 30_000)
        elif batch := spool.oldest():
            arrived += [int(record.payload[:6]) for record in batch.records]
            if step == "send":
                spool.confirm(batch)
    assert list(dict.fromkeys(arrived + taken(spool))) == list(range(added))
    assert (spool.waiting, spool.waiting_bytes, spool.lost) == (0, 0, 0)
    spool.close()
    assert list(folder.iterdir()) == []


def test_a_file_torn_at_any_byte_gives_its_whole_records(tmp_path):
    saved(opened(tmp_path), range(2))
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    first_ends = (len(whole) + len(spool_module.HEADER)) // 2
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        spool = opened(tmp_path)
        assert taken(saved(spool, [9])) == [0] * (size >= first_ends) + [9]
        spool.close()


def test_damage_costs_only_the_record_it_hits_and_is_counted(tmp_path):
    saved(opened(tmp_path, 8000), range(30))
    path = min(tmp_path.iterdir())
    path.write_bytes(path.read_bytes().replace(b"000003", b"000993"))
    spool = opened(tmp_path, 8000)
    assert taken(spool) == [number for number in range(30) if number != 3]
    assert (spool.lost, spool.waiting) == (2, 0)


def test_at_the_limit_the_oldest_go_and_are_counted(tmp_path):
    spool = saved(opened(tmp_path, 10_000), range(500))
    assert 8000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 10_000
    kept = taken(spool)
    assert kept == list(range(500 - len(kept), 500))
    assert spool.lost == 2 * (500 - len(kept))


def test_a_batch_dropped_on_its_way_to_the_database_is_not_counted_as_lost(tmp_path):
    spool = saved(opened(tmp_path, 10_000), range(5))
    batch = spool.oldest()
    saved(spool, range(5, 500)).confirm(batch)
    assert spool.lost == 2 * (500 - 5 - len(taken(spool)))


def test_a_disk_that_fills_in_mid_record_loses_nothing(tmp_path):
    spool = opened(tmp_path)
    with files_limited_to(400):
        saved(spool, range(10))
    assert str(tmp_path) in spool.failure
    assert spool.waiting == 20
    assert saved(spool, [10]).failure is None
    assert taken(opened(tmp_path)) == list(range(11))


def test_with_no_disk_records_go_from_memory_which_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(spool_module, "MEMORY_BYTES", 1000)
    spool = opened(tmp_path)
    with files_limited_to(0):
        for number in range(100):
            saved(spool, [number])
        kept = taken(spool)
    assert kept == list(range(12))
    assert spool.lost == 2 * 88


def test_a_spool_that_was_deleted_under_the_daemon_is_counted_and_begun_again(tmp_path):
    spool = saved(opened(tmp_path / "spool"), range(3))
    (path,) = spool.folder.iterdir()
    path.unlink()
    spool.folder.rmdir()
    assert taken(saved(spool, [3])) == [3]
    assert spool.lost == 6


def test_a_file_of_a_later_version_is_refused_and_left_alone(tmp_path):
    (path := tmp_path / "000000000001.spool").write_bytes(b"packwatch spool 999\nsomething new")
    with pytest.raises(InputError, match="newer packwatch"):
        opened(tmp_path)
    assert path.exists()


def test_what_a_full_disk_does_not_take_at_the_stop_is_lost_and_the_next_run_knows(tmp_path):
    spool = opened(tmp_path)
    with files_limited_to(400):
        saved(spool, range(10)).close()
    assert (spool.waiting, spool.lost) == (6, 14)
    spool = opened(tmp_path)
    assert (taken(spool), spool.lost) == ([0, 1, 2], 14)
    assert opened(tmp_path).lost == 0


@pytest.mark.parametrize("size", [0, 10, 150, 222, 300])
def test_a_finished_file_that_was_cut_short_is_counted_exactly(tmp_path, size):
    saved(opened(tmp_path), [0]).close()
    saved(opened(tmp_path), range(1, 6)).close()
    os.truncate(max(tmp_path.iterdir()), size)
    spool = opened(tmp_path)
    assert 2 * len(taken(spool)) + spool.lost == 12


def test_damage_in_the_file_that_a_power_cut_left_unfinished_is_counted(tmp_path):
    saved(opened(tmp_path), range(5))
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes().replace(b"000001", b"000991")[:-30])
    spool = opened(tmp_path)
    assert (taken(spool), spool.lost) == ([0, 2, 3], 4)
