import numpy as np
import pytest
from numba import TypingError, njit

from packwatch.common.arrays import aligned_zeros
from packwatch.common.vectors import add_scaled, scale_by


@njit
def both(rows):
    add_scaled(rows[0], 2.0, rows[2], 11)
    scale_by(rows[1], -0.5, rows[2], 11)


def test_a_row_operation_changes_its_length_of_the_target_and_nothing_else():
    rows = np.random.default_rng(0).normal(size=(3, 13))
    expected = rows.copy()
    expected[0, :11] += 2 * rows[2, :11]
    expected[1, :11] *= -0.5 * rows[2, :11]
    both(rows)
    np.testing.assert_array_equal(rows, expected)


def test_rows_that_are_not_contiguous_do_not_compile():
    with pytest.raises(TypingError):
        both(np.zeros((13, 3)).T)


def test_aligned_arrays_start_on_a_cache_line():
    arrays = [aligned_zeros((2, length)) for length in range(1, 20)]
    assert not any(array.ctypes.data % 64 or array.any() for array in arrays)
