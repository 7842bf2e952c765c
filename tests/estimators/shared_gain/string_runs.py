"""Running the string filter alone over columns, for tests and benchmarks."""

from types import SimpleNamespace

import numpy as np

from packwatch.common.jit import lean_kernel
from packwatch.estimators.shared_gain.string_filter import step
from packwatch.simulator.pack import Flaws, SimulatedPack

HOUR, DAY = 3600, 86_400
FIELDS = ("soc", "soc_sigma", "r0_ohm", "capacity_ah", "capacity_sigma_ah", "offset_a", "voltage_v", "count")


@lean_kernel
def _rows(state, cells, columns, out):
    string, cell = state[0], cells[0]
    for row in range(len(columns)):
        given, seen = columns[row], out[row]
        step(string, cell, given[0], given[1], given[2], given[3], given[4])
        seen[0], seen[1], seen[2], seen[3] = string.soc, string.soc_sigma, string.r0_ohm, string.capacity_ah
        seen[4], seen[5], seen[6] = string.capacity_sigma_ah, string.offset_a, string.voltage_v
        seen[7] = string.count


def follow(string, step_s, current_a, voltage_v, temperature_c=np.nan, charge_ah=None):
    """Each of `FIELDS` after every row. Unless told, each current has flowed since the row before."""
    if charge_ah is None:
        charge_ah = current_a * step_s / 3600
    columns = np.column_stack(np.broadcast_arrays(step_s, current_a, charge_ah, voltage_v, temperature_c))
    out = np.empty((len(columns), len(FIELDS)))
    columns = np.ascontiguousarray(columns, float)
    time_s = string.learner.now_s + np.cumsum(columns[:, 0])
    for rows in string.stages(time_s, columns[:, 2].copy()):
        _rows(string.state, string.cell, columns[rows], out[rows])
    return SimpleNamespace(**dict(zip(FIELDS, out.T, strict=True)))


def one_cell(chemistry="nmc", duty="cycling", step_s=5.0, capacity_ah=50, flaws=None, **options):
    flaws = Flaws(**{"capacity_scatter": 0, "soc_scatter": 0, "resistance_scatter": 0} | (flaws or {}))
    return SimulatedPack(1, chemistry, capacity_ah, duty, step_s=step_s, flaws=flaws, **options)


def watch(string, pack, seconds):
    """The filter's figures over the pack's next seconds, with the true SOC and the error."""
    run = pack.run(seconds)
    read = run.readings
    seen = follow(string, pack.step_s, read.current_a, read.voltage_v[:, 0], read.temperature_c[:, 0])
    return judged(seen, run.soc[:, 0])


def judged(seen, truth):
    seen.truth, seen.error = truth, seen.soc - truth
    seen.covered = np.mean(np.abs(seen.error) <= 2 * seen.soc_sigma)
    return seen
