from functools import cache

import numpy as np
from numba import njit

from packwatch.common import vectors
from packwatch.common.arrays import aligned_zeros
from packwatch.common.vectors import add_scaled, scale_by


def compile_and_check(rows):
    """Returns the LLVM code of a kernel that does both operations on a part of each row."""

    @njit
    def both(rows):
        add_scaled(rows[0], 2.0, rows[2], length)
        scale_by(rows[1], -0.5, rows[2], length)

    length = rows.shape[1] - 2
    expected = rows.copy()
    expected[0, :length] += 2 * rows[2, :length]
    expected[1, :length] *= -0.5 * rows[2, :length]
    both(rows)
    np.testing.assert_array_equal(rows, expected)
    return both.inspect_llvm(both.signatures[0])


def test_a_row_operation_is_one_vector_instruction_on_its_length_of_the_target():
    assert "<11 x double>" in compile_and_check(np.random.default_rng(0).normal(size=(3, 13)))


def test_rows_that_are_not_contiguous_get_the_plain_loop():
    assert "<11 x double>" not in compile_and_check(np.random.default_rng(0).normal(size=(13, 3)).T)


def test_the_plain_loop_serves_when_the_internals_have_changed(monkeypatch, caplog):
    monkeypatch.delattr("llvmlite.ir.IRBuilder.insert_element")
    monkeypatch.setattr(vectors, "_packing_works", cache(vectors._packing_works.__wrapped__))
    assert "<13 x double>" not in compile_and_check(np.random.default_rng(0).normal(size=(3, 15)))
    assert "Kernels will be slower" in caplog.text


def test_aligned_arrays_start_on_a_cache_line():
    arrays = [aligned_zeros((2, length)) for length in range(1, 20)]
    assert not any(array.ctypes.data % 64 or array.any() for array in arrays)
