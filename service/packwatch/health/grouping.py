"""Which of the cells that have one kind of fault belong in one alert.

Neighbours are one alert, and so are cells that are many or evenly spaced. A cell keeps its alert once that
has been raised, so that a later fault elsewhere is news and an old one is not told again.
"""

import numpy as np

from packwatch.common.arrays import Bools, Floats, Ints

NONE, MANY = -1, 0
"""A cell's group is one of these, or the number of the cell that it began with."""
_MOST_GROUPS = 4
_LEAST_SPACING = 4
_JOINED_WITHIN_S = 7 * 86_400.0
"""A cell that has been alone in its alert for longer has a fault of its own, and its neighbours another."""


def regroup(groups: Ints, fresh: Bools, sides: Ints, age_s: Floats) -> None:
    """Give the `fresh` cells their groups. `age_s` is the time since each cell was named.

    `sides` is 1 or -1 for each cell that has the fault or nearly has, by its direction, and 0 for the others.
    Those that nearly have it count, or a block would come in pieces as its cells pass the level one by one.
    """
    groups[fresh] = NONE
    runs = [
        run for run in np.split(np.arange(len(sides)), np.flatnonzero(np.diff(sides)) + 1) if sides[run[0]]
    ]
    crowded = len(runs) > _MOST_GROUPS or spacing(np.flatnonzero(sides)) is not None or MANY in groups
    is_alone = (np.bincount(groups - NONE)[groups - NONE] == 1) & (groups != MANY)
    is_open = (groups != NONE) & ~(is_alone & (age_s > _JOINED_WITHIN_S))
    for run in runs:
        members, older = run[fresh[run]], groups[run][is_open[run]]
        if len(older):
            groups[members] = older[0]
        elif len(members):
            groups[members] = MANY if crowded or members[0] + 1 in groups else members[0] + 1


def spacing(indices: Ints) -> int | None:
    """The step between most of three or more cells, if that is even to within one cell."""
    steps = np.diff(indices)
    if len(steps) < 2:
        return None
    usual = int(np.sort(steps)[len(steps) // 2])
    even = np.abs(steps - usual) <= (len(steps) > 2)
    return usual if usual >= _LEAST_SPACING and even.mean() > 2 / 3 else None
