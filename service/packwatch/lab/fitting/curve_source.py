"""Finding the OCV curve among the files that were given, and checking that the others belong with it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from packwatch.cell.arrhenius import REFERENCE_C
from packwatch.common.errors import InputError
from packwatch.lab.fitting import pulses, slow
from packwatch.lab.fitting.labtest import LabTest
from packwatch.lab.fitting.points import RestedPoints


def loop_from_slow_tests(ocv: Sequence[LabTest | RestedPoints], capacity_ah: float | None) -> slow.MajorLoop:
    branches = []
    for test in ocv:
        if isinstance(test, RestedPoints):
            if capacity_ah is None:
                raise InputError(
                    f"{test.name}: a list of points does not tell the capacity. Add --capacity-ah."
                )
            depth_ah = (1 - test.soc) * capacity_ah
            branches.append(slow.rested_branch(test.name, -1, depth_ah, test.voltage_v, REFERENCE_C))
        elif found := slow.find_branches(test):
            branches += found
        else:
            raise InputError(f"{test.name}: holds no slow discharge or charge. Give it as --dynamic instead.")
    return slow.major_loop(branches)


def loop_from_load(
    dynamic: Sequence[LabTest], starts: list[float | None], capacity_ah: float | None
) -> slow.MajorLoop:
    """The rested points of a dynamic test, or else its voltage with the load taken off."""
    rested: list[slow.Branch] = []
    rough: list[slow.Branch] = []
    for test, start in zip(dynamic, starts, strict=True):
        points = [branch for branch in slow.find_branches(test) if branch.sign < 0 and branch.current_a == 0]
        branch = (
            points[0] if points else slow.unloaded_branch(test, 1.5 * (pulses.step_resistance(test) or 0))
        )
        if branch:
            whole_ah = capacity_ah or branch.span_ah / (start or 1.0)
            missing_ah = 0.0 if start is None else max((1 - start) * whole_ah - test.ah.max(), 0.0)
            (rested if points else rough).append(replace(branch, depth_ah=branch.depth_ah + missing_ah))
    if not (rested or rough):
        raise InputError(
            "These tests move too little charge to show an OCV curve. Add a slow test with --ocv."
        )
    return slow.major_loop(rested or rough)


def check_alike(loop: slow.MajorLoop, dynamic: Sequence[LabTest], capacity_ah: float) -> None:
    """Refuse tests that cannot be of one cell, for the optimiser would make a model of them all the same."""
    main = loop.main
    if not main.voltage_v[0] > 1.01 * main.voltage_v[-1]:
        raise InputError(
            f"{main.name}: its voltage does not fall as charge is drawn, so it gives no OCV curve. Check the "
            "current's sign (--current-positive), or give a test from full to empty with --ocv."
        )
    if not 0.2 < main.depth_ah[-1] / capacity_ah < 1.5:
        raise InputError(
            f"--capacity-ah {capacity_ah:g}: but {main.name} moves {main.span_ah:.4g} Ah. Give the capacity "
            "of the tested cell, in Ah. A model can be scaled to a larger cell when it is used."
        )
    for test in dynamic:
        if not 0.85 * main.voltage_v.min() < np.median(test.voltage_v) < 1.15 * main.voltage_v.max():
            raise InputError(
                f"{test.name}: is at about {np.median(test.voltage_v):.3g} V, but {main.name} runs from "
                f"{main.voltage_v.min():.3g} to {main.voltage_v.max():.3g} V. Give tests of one kind of cell."
            )
        if np.ptp(test.ah) > 2 * capacity_ah:
            raise InputError(
                f"{test.name}: moves {np.ptp(test.ah):.4g} Ah net, but the cell holds {capacity_ah:.4g} Ah. "
                "Check that the slow test is complete and of the same cell, and the current's unit (--unit)."
            )
