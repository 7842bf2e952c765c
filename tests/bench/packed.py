"""How much of the arithmetic in each hot loop is packed, read from its x86-64 assembly."""

import inspect
import re
from importlib import import_module
from unittest.mock import patch

import numba
import numpy as np

from packwatch.cell import load_model
from packwatch.common.jit import _OPTIONS
from packwatch.estimators import ESTIMATORS, create
from packwatch.estimators.per_cell import blocks, dual_ekf_parameters
from packwatch.estimators.shared_gain import window
from packwatch.records.readings import Readings

HOT = {
    "dual-ekf": ("take_row", "_predict", "_correct", "_update_fast_branch"),
    "cukf": ("advance_lags", "measure_ocv", "_place_points", "_correct"),
    "roukf": ("_predict", "_correct"),
    "aukf": ("_predict", "_correct"),
    "hysteresis-ekf": ("_correct",),
}
ARITHMETIC = re.compile(r"\bv?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)(pd|sd)\b")


def kernel_arguments(name, readings, model):
    """What an estimator passes to its kernel, by the name of the parameter, after it has taken the rows."""
    module = import_module(f"packwatch.estimators.{ESTIMATORS[name][0]}")
    parameters = inspect.signature(module._run.py_func).parameters
    with patch.object(module, "_run", wraps=module._run) as run:
        create(name, model, readings.cells).run(readings, np.empty(0, np.int64))
    return module, dict(zip(parameters, run.call_args.args, strict=True))


def packed_share(function, *arguments):
    """Of the innermost loop that does the most arithmetic. A scalar loop for the last few cells is not it."""
    compiled = numba.njit(function, _nrt=False, **_OPTIONS)
    compiled.compile(tuple(map(numba.typeof, arguments)))
    loops = re.findall(
        r"^(\.LBB\w+):((?:(?!^\.LBB).)*?)\bj\w+\s+\1$",
        *compiled.inspect_asm().values(),
        re.MULTILINE | re.DOTALL,
    )
    counts = [
        (kinds.count("pd"), kinds.count("sd")) for kinds in (ARITHMETIC.findall(body) for _, body in loops)
    ]
    packed, scalar = max(counts, key=lambda count: 8 * count[0] + count[1], default=(0, 0))
    return packed / max(packed + scalar, 1)


def sum_a_row(sums, voltage_v, time_s):
    """All that `shared-gain` does for each cell in each row."""
    sums[0, -1] = window.row_total(voltage_v[0])
    for cell in range(voltage_v.shape[1]):
        window.add_reading(sums, cell, time_s, voltage_v[0, cell])


def shares():
    """Yields an estimator, and the share for each of its loops."""
    readings, model = Readings.of(np.arange(2.0), np.zeros(2), np.full((2, 64), 3.7)), load_model("nmc", 26)
    yield "shared-gain", {"add_reading": packed_share(sum_a_row, np.zeros((8, 65)), readings.voltage_v, 0.0)}
    for name, loops in HOT.items():
        module, given = kernel_arguments(name, readings, model)
        functions = [getattr(module, loop, None) or getattr(blocks, loop) for loop in loops]
        if name == "dual-ekf":
            functions += [dual_ekf_parameters.update_r0_shared, dual_ekf_parameters.update_r0_each]
        given |= {"cells": given["blocks"][0], "step": given["batch"].steps[0], "row": 0}
        yield (
            name,
            {
                function.__name__.lstrip("_"): packed_share(
                    function, *(given.get(key, 1.0) for key in inspect.signature(function).parameters)
                )
                for function in functions
            },
        )
