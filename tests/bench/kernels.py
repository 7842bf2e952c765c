"""The estimators against what one would otherwise write: python -m tests.bench.kernels

Every figure is a ratio of the best of several runs, taken in turns so that both sides meet the same noise.
"""

import platform
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numba
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, JulierSigmaPoints, KalmanFilter, UnscentedKalmanFilter

import packwatch
from packwatch.cell.model import SOC_GRID
from packwatch.common.jit import _OPTIONS
from packwatch.estimators import create
from packwatch.estimators.per_cell import dual_ekf_parameters as parameters
from packwatch.records.readings import Readings
from tests.bench import packed
from tests.estimators.per_cell.duties import drive, simulate

CELLS = 384
MODEL = packwatch.load_model("nmc", capacity_ah=26)
SLOPE_V = np.gradient(MODEL.ocv_v, SOC_GRID)
R0_OHM, *BRANCH_OHM = MODEL.resistance_at(0.6)
DECAY = np.exp(-1 / MODEL.tau_s)
NO_ROWS = np.empty(0, np.int64)


class Row(NamedTuple):
    work: str
    against: str
    measured: str


def print_rows(rows):
    print("| Work | Against | Measured |\n|---|---|---|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


def string(rows, cells):
    """A row a second, with a step of current every ten and cells that differ by a few millivolts."""
    time_s, rng = np.arange(float(rows)), np.random.default_rng(0)
    one = simulate(MODEL, time_s, drive(time_s, MODEL.capacity_ah), [0.6], noise_v=0).readings
    return Readings.of(
        time_s, one.current_a, one.voltage_v + rng.normal(0, 3e-3, cells) + rng.normal(0, 1e-3, (rows, cells))
    )


def best_times(*works, runs=5, clock=time.process_time):
    times = np.empty((1 + runs, len(works)))
    for run, place in np.ndindex(times.shape):
        began = clock()
        works[place]()
        times[run, place] = clock() - began
    return times.min(axis=0)


def ocv(soc):
    return np.interp(soc, SOC_GRID, MODEL.ocv_v)


def numpy_ekf(readings):
    """Two RC voltages and SOC for all cells at once, with no parameter estimated."""
    x = np.tile([0.0, 0.0, 0.6], (readings.cells, 1))
    p = np.tile(np.diag([1e-5, 1e-5, 0.04]), (readings.cells, 1, 1))
    a, q, h = np.diag([*DECAY[:2], 1]), np.diag([1e-8, 1e-8, 1e-9]), np.ones((readings.cells, 3))
    b = np.r_[(1 - DECAY[:2]) * BRANCH_OHM[:2], 1 / 3600 / MODEL.capacity_ah]
    for current_a, voltage_v in zip(readings.current_a, readings.voltage_v, strict=True):
        x, p = x @ a + b * current_a, a @ p @ a + q
        h[:, 2] = SLOPE_V[(256 * x[:, 2].clip(0, 1)).astype(int)]
        ph = (p @ h[:, :, None])[:, :, 0]
        gain = ph / ((h * ph).sum(axis=1, keepdims=True) + 1e-4)
        x += gain * (voltage_v - ocv(x[:, 2]) - x[:, 0] - x[:, 1] - R0_OHM * current_a)[:, None]
        p -= gain[:, :, None] * ph[:, None, :]


def filterpy_ukf(readings, states, arx=False):
    """One cell's unscented filter; with `arx`, also the six-state linear filter that feeds `cukf`."""
    ukf = UnscentedKalmanFilter(
        dim_x=states,
        dim_z=1,
        dt=1.0,
        fx=lambda x, _, push: x + push,
        hx=lambda x, drop_v: [ocv(x[0]) + 0.01 * x[-1] + drop_v],
        points=JulierSigmaPoints(states, kappa=1.0),
    )
    ukf.x, ukf.P, ukf.Q, ukf.R = np.full(states, 0.6), 0.01 * ukf.P, 1e-9 * ukf.Q, 1e-4 * ukf.R
    coefficients, phi = KalmanFilter(dim_x=6, dim_z=1), np.ones((1, 6))
    for current_a, voltage_v in zip(readings.current_a, readings.voltage_v[:, 0], strict=True):
        if arx:
            phi[0, 2:5] = current_a, *phi[0, 2:4]
            coefficients.predict()
            coefficients.update(voltage_v, H=phi)
            phi[0, :2] = voltage_v, phi[0, 0]
        ukf.predict(push=current_a / 3600 / MODEL.capacity_ah)
        ukf.update(voltage_v, drop_v=R0_OHM * current_a)


def filterpy_ekf(readings):
    ekf = ExtendedKalmanFilter(dim_x=1, dim_z=1)
    ekf.x, ekf.Q, ekf.R, ekf.B = (
        np.array([[0.6]]),
        1e-9 * ekf.Q,
        1e-4 * ekf.R,
        np.eye(1) / 3600 / MODEL.capacity_ah,
    )
    for current_a, voltage_v in zip(readings.current_a, readings.voltage_v[:, 0], strict=True):
        ekf.predict(current_a)
        ekf.update(voltage_v - R0_OHM * current_a, lambda x: SLOPE_V[(256 * x).astype(int)], ocv)


def run(name, readings):
    create(name, MODEL, readings.cells).run(readings, NO_ROWS)


def against_numpy(readings):
    few = readings[:500]
    for name in ("shared-gain", "dual-ekf"):
        columns = readings.time_s, readings.current_a, readings.voltage_v
        whole = partial(packwatch.estimate, *columns, model=MODEL, estimator=name, every_s=1000)
        ours, alone, theirs = best_times(whole, partial(run, name, readings), partial(numpy_ekf, few))
        theirs *= len(readings) / len(few)
        measured = f"{theirs / ours:.0f}x ({theirs / alone:.0f}x without the screen)"
        yield Row(f"`{name}` through `packwatch.estimate`", "A batched NumPy EKF", measured)


def against_filterpy(readings):
    few = readings[:300]
    for name, against, baseline in (
        ("cukf", "two-state UKF and six-state KF", partial(filterpy_ukf, few, 2, arx=True)),
        ("roukf", "one-state UKF", partial(filterpy_ukf, few, 1)),
        ("aukf", "two-state UKF", partial(filterpy_ukf, few, 2)),
        ("hysteresis-ekf", "one-state EKF", partial(filterpy_ekf, few)),
    ):
        ours, theirs = best_times(partial(run, name, readings), baseline) / [
            readings.voltage_v.size,
            len(few),
        ]
        yield Row(f"`{name}`", f"FilterPy's {against}", f"{theirs / ours:,.0f}x")


def repeated(update, with_step):
    """A compiled loop over one of the updates of `dual-ekf`. Every row has a step of current."""

    def loop(blocks, steps, learning):
        for _ in range(20_000):
            for step in steps:
                for cells in blocks:
                    if with_step:
                        update(cells, step, learning)
                    else:
                        update(cells, learning)

    return numba.njit(loop, _nrt=False, **_OPTIONS)


def saving(loops, cells):
    _, given = packed.kernel_arguments("dual-ekf", string(11, cells), MODEL)
    blocks, steps = given["blocks"], given["batch"].steps[-2:]
    steps["current_a"] = -20, 20
    cycle = {"swing": 0.6, "swing_var": 1e-4, "counted_ah": 15, "counted_var": 0.01, "measured_ah": 25}
    for field, value in cycle.items():
        blocks[field] = value
    shared, each = best_times(*(partial(loop, blocks, steps, given["learning"]) for loop in loops), runs=15)
    return f"{100 * (1 - shared / each):.0f} %"


def sharing():
    for work, updates in (
        ("R0", (parameters.update_r0_shared, parameters.update_r0_each)),
        ("Capacity", (parameters.update_capacity_shared, parameters.update_capacity_each)),
    ):
        loops = [repeated(update, with_step=work == "R0") for update in updates]
        saved = f"{saving(loops, 100)} and {saving(loops, CELLS)} saved"
        yield Row(f"{work} update with a shared gain, 100 and {CELLS} cells", "A gain for each cell", saved)


def scaling():
    strings = [string(rows, cells) for rows, cells in ((10_000, 100), (2000, 1000), (1000, 10_000))]
    for name in ("shared-gain", "dual-ekf"):
        costs = best_times(*(partial(run, name, readings) for readings in strings), runs=3)
        costs /= [readings.voltage_v.size for readings in strings]
        measured = f"{costs[1] / costs[0]:.2f}x and {costs[2] / costs[0]:.2f}x"
        yield Row(f"`{name}`, cost per cell at 1,000 and 10,000 cells", "100 cells", measured)


def two_threads(readings):
    with ThreadPoolExecutor(2) as pool:
        for name in ("shared-gain", "dual-ekf"):
            works = [
                lambda mapper=mapper, name=name: list(mapper(run, [name] * 2, [readings] * 2))
                for mapper in (map, pool.map)
            ]
            in_turn, at_once = best_times(*works, clock=time.perf_counter)
            yield Row(f"`{name}`, two packs on two threads", "One thread", f"{in_turn / at_once:.2f}x")


def packed_arithmetic():
    if platform.machine() in ("x86_64", "AMD64"):
        for name, shares in packed.shares():
            measured = ", ".join(f"{loop} {100 * share:.0f} %" for loop, share in shares.items())
            yield Row(f"`{name}`, packed arithmetic", "All arithmetic in the loop", measured)


def rows():
    readings = string(20_000, CELLS)
    yield from against_numpy(readings)
    yield from against_filterpy(readings[:3000])
    yield from sharing()
    yield from scaling()
    yield from two_threads(readings)
    yield from packed_arithmetic()


if __name__ == "__main__":
    print_rows(rows())
