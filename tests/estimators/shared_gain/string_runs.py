"""Running the string filter alone over columns, for tests and benchmarks."""

from types import SimpleNamespace

import numpy as np

from packwatch.common.jit import lean_kernel
from packwatch.estimators.shared_gain.string_filter import step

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
