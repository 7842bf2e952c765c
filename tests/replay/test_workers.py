import multiprocessing
import os

import pytest

from packwatch.replay.workers import Died, share_out


def doubled(number, progress):
    progress(0.5)
    if number < 0:
        os._exit(-number)
    return 2 * number, os.getpid()


def test_results_keep_their_order_and_processes_are_used_again():
    shares = []
    results = share_out(doubled, range(7), range(1, 8), 2, shares.append)
    values, processes = zip(*results, strict=True)
    assert values == tuple(range(0, 14, 2)) and len(set(processes)) == 2
    assert shares == sorted(shares) and 0 < shares[0] < shares[-1] == 1


def test_a_job_that_ends_its_process_costs_no_other():
    results = share_out(doubled, [1, -3, 2, -4], [1] * 4, 1, lambda _: None)
    assert [results[0][0], results[1], results[2][0], results[3]] == [2, Died(3), 4, Died(4)]


def test_an_interruption_leaves_no_process_behind():
    def interrupt(_):
        raise KeyboardInterrupt

    before = multiprocessing.active_children()
    with pytest.raises(KeyboardInterrupt):
        share_out(doubled, range(4), [1] * 4, 2, interrupt)
    assert set(multiprocessing.active_children()) <= set(before)
