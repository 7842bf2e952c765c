"""What a pack is asked to do: endless, seeded series of drives, charges and rests."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from packwatch.common.arrays import Floats

HOUR_S = 3600.0


@dataclass(frozen=True, slots=True)
class Leg:
    """A spell of one kind of use. It ends when its time is up or the pack reaches `until_soc`."""

    seconds: float
    mean_c: float = 0.0
    """The mean current as a C-rate, positive when charging."""
    swing_c: float = 0.0
    """One sigma of the changes about the mean."""
    hold_s: float = 15.0
    """The mean time between those changes."""
    until_soc: float = np.nan

    def demand_c(self, rows: int, step_s: float, rng: Generator) -> Floats:
        """The C-rate that is asked for in each of the next rows."""
        changes = np.cumsum(rng.random(rows) < step_s / self.hold_s)
        levels = self.mean_c + self.swing_c * np.clip(rng.standard_normal(changes[-1] + 1), -2.5, 2.5)
        demand: Floats = levels[changes]
        return demand


def cycling(rng: Generator) -> Iterator[Leg]:
    """Deep drives and quick charges with short rests, as on a test rig."""
    while True:
        yield Leg(3 * HOUR_S, -0.7, 0.6, until_soc=rng.uniform(0.08, 0.15))
        yield Leg(1200)
        yield Leg(2 * HOUR_S, 0.7, until_soc=0.98)
        yield Leg(1200)


def commuting(rng: Generator) -> Iterator[Leg]:
    """Two drives a day, and a slow charge on most nights."""
    while True:
        for parked_h in (8, 2):
            yield Leg(rng.uniform(0.3, 1) * HOUR_S, -rng.uniform(0.2, 0.5), 0.5, until_soc=0.1)
            yield Leg(rng.uniform(0.7, 1.3) * parked_h * HOUR_S)
        if rng.random() < 0.7:
            yield Leg(8 * HOUR_S, 0.15, until_soc=rng.choice([0.8, 0.9, 0.99]))
        yield Leg(rng.uniform(6, 10) * HOUR_S)


def solar(rng: Generator) -> Iterator[Leg]:
    """Home storage: charged under passing clouds by day, and drawn on gently by night."""
    while True:
        sun_c = rng.uniform(0.02, 0.16)
        yield Leg(8 * HOUR_S, sun_c, sun_c / 3, 300, until_soc=0.99)
        yield Leg(2 * HOUR_S)
        yield Leg(5 * HOUR_S, -0.08, 0.05, 120, until_soc=0.1)
        yield Leg(9 * HOUR_S, -0.02, 0.01, 600, until_soc=0.05)


def shallow(rng: Generator) -> Iterator[Leg]:
    """Between 30 and 70 %, so that an LFP pack never leaves its plateau."""
    while True:
        yield Leg(8 * HOUR_S, -0.1, 0.08, 60, until_soc=rng.uniform(0.3, 0.4))
        yield Leg(rng.uniform(1, 4) * HOUR_S)
        yield Leg(8 * HOUR_S, 0.12, until_soc=rng.uniform(0.6, 0.7))
        yield Leg(rng.uniform(1, 4) * HOUR_S)


def racing(rng: Generator) -> Iterator[Leg]:
    """A mean of 2C until the pack is nearly empty."""
    while True:
        yield Leg(HOUR_S, -2.0, 1.2, 5, until_soc=0.03)
        yield Leg(rng.uniform(0.5, 2) * HOUR_S)
        yield Leg(2 * HOUR_S, 1.0, until_soc=0.99)
        yield Leg(rng.uniform(0.5, 6) * HOUR_S)


def standby(rng: Generator) -> Iterator[Leg]:
    """Days at rest when full, with a rare outage."""
    while True:
        yield Leg(12 * HOUR_S, 0.1, until_soc=0.98)
        yield Leg(rng.uniform(24, 96) * HOUR_S)
        yield Leg(rng.uniform(0.1, 1.5) * HOUR_S, -0.4, 0.05, 60, until_soc=0.1)


Duty = Callable[[Generator], Iterator[Leg]]
DUTIES: Mapping[str, Duty] = {
    duty.__name__: duty for duty in (cycling, commuting, solar, shallow, racing, standby)
}
