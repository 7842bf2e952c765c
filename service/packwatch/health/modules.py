"""Modules are what gets replaced: where a cell lies, which is weakest, and what mending it would win."""

from collections.abc import Sequence

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Bools, Floats
from packwatch.common.wording import name_numbers
from packwatch.records.state import ModuleState, Status, WeakCell

_MOST_NAMED = 3
_WORST_FIRST: tuple[Status, ...] = ("critical", "warning", "unknown", "ok")


def modules_of(cells: Sequence[int], per_module: int | None) -> list[int]:
    return sorted({(cell - 1) // per_module + 1 for cell in cells}) if per_module else []


def place_of(cell: int, per_module: int | None) -> str:
    """Such as "module 5, position 6", or "" for a pack without modules."""
    if not per_module:
        return ""
    module, position = divmod(cell - 1, per_module)
    return f"module {module + 1}, position {position + 1}"


def whereabouts(cells: Sequence[int], per_module: int | None, cell_count: int) -> str:
    """A sentence such as "That is module 5, position 6.", or "" for a pack without modules."""
    modules = modules_of(cells, per_module)
    if not (modules and per_module) or len(cells) == cell_count:
        return ""
    if len(modules) > _MOST_NAMED:
        return f"They lie in {name_numbers('module', modules)}."
    places = []
    for module in modules:
        before = (module - 1) * per_module
        positions = [cell - before for cell in cells if 0 < cell - before <= per_module]
        is_whole = len(positions) == min(per_module, cell_count - before)
        places.append(
            f"the whole of module {module}"
            if is_whole
            else f"module {module}, {name_numbers('position', positions)}"
        )
    return f"That is {'; and '.join(places)}."


def module_states(
    per_module: int | None,
    model: CellModel,
    statuses: Sequence[Status],
    weakest: Sequence[WeakCell],
    soc: Floats,
    capacity_ah: Floats,
    included: Bools,
) -> list[ModuleState]:
    """They are ranked by status, then by their weakest cell's score, then by what replacing would win."""
    if not per_module:
        return []
    starts = np.arange(0, len(soc), per_module)
    gains_ah = _gains_ah(starts, np.where(included, soc.clip(0, 1), np.nan), capacity_ah)
    gains_wh = gains_ah * len(soc) * float(model.ocv_v.mean())
    worst = np.minimum.reduceat([_WORST_FIRST.index(status) for status in statuses], starts)
    scores = np.zeros(len(starts))
    for weak in reversed(weakest):
        scores[(weak["cell"] - 1) // per_module] = weak["score"]
    ranks = np.lexsort((-np.nan_to_num(gains_ah[0]), -scores, np.minimum(worst, 2))).argsort() + 1
    figures = np.r_[gains_ah.round(2), gains_wh.round()].T
    return [
        ModuleState(
            module=index + 1,
            cells=list(range(start + 1, min(start + per_module, len(soc)) + 1)),
            status=_WORST_FIRST[worst[index]],
            rank=int(ranks[index]),
            replace_gain_ah=replace_ah,
            replace_gain_wh=replace_wh,
            balance_gain_ah=balance_ah,
            balance_gain_wh=balance_wh,
        )
        for index, (start, (replace_ah, balance_ah, replace_wh, balance_wh)) in enumerate(
            zip(starts.tolist(), np.where(np.isnan(figures), np.array(None), figures).tolist(), strict=True)
        )
    ]


def _gains_ah(starts: np.typing.NDArray[np.intp], soc: Floats, capacity_ah: Floats) -> Floats:
    """(2, modules) The usable charge won by replacing each module with typical cells, and by balancing it.

    The string gives the least that any cell holds, and takes the least that any has room for. A module
    set to the best SOC costs it nothing unless its smallest cell is less than the sum of those two.
    """
    known = np.isfinite(soc * capacity_ah)
    if not known.any():
        return np.full((2, len(starts)), np.nan)
    stored, room, smallest = (
        np.minimum.reduceat(np.where(known, share * capacity_ah, np.inf), starts)
        for share in (soc, 1 - soc, 1)
    )
    others_allow_ah = _least_of_others(stored) + _least_of_others(room)
    best_ah = np.minimum(others_allow_ah, [np.full(len(starts), np.median(capacity_ah[known])), smallest])
    gains_ah: Floats = np.maximum(best_ah - stored.min() - room.min(), 0)
    return np.where(np.isinf(smallest), np.nan, gains_ah)


def _least_of_others(values: Floats) -> Floats:
    least, second = np.sort(np.append(values, np.inf))[:2]
    others = np.full(len(values), least)
    others[values.argmin()] = second
    return others
