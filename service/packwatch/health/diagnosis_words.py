"""Each slow fault in a sentence that a technician can act on, with the figures behind it."""

from dataclasses import dataclass

import numpy as np

from packwatch.common.arrays import Bools, Floats, Ints
from packwatch.health.diagnosis_traits import Trait, median
from packwatch.records.estimates import Estimates
from packwatch.records.state import Kind

_ADVICE: dict[Kind, str] = {
    "high_resistance": (
        "Check the busbars and terminals for looseness, corrosion or heat marks; if they are sound, the "
        "fault is inside. A long link or a fuse can be declared with extra_resistance_ohm."
    ),
    "low_capacity": (
        "Balancing will not help. Confirm with a capacity test, look for a broken parallel connection, "
        "and plan a replacement."
    ),
    "self_discharge": (
        "Check for a stuck balancing switch or a load on the sense wires. If there is none, suspect a "
        "soft internal short: watch the temperature, and do not charge unattended."
    ),
    "imbalance": "Balance the pack; if the gap comes back, look for a leak.",
}
_MANY: dict[Kind, str] = {
    "high_resistance": "have {} more resistance than the typical cell",
    "low_capacity": "hold {} less charge than the typical cell",
    "self_discharge": "lose {} of their charge a day more than the typical cell",
    "imbalance": "are {} of SOC away from the typical cell",
}
_LISTED_RUNS = 12


@dataclass(frozen=True, slots=True)
class Figures:
    """A pack's newest estimates, as (cells,) arrays with the typical cell's beside them."""

    soc: Floats
    r0_ohm: Floats
    capacity_ah: Floats
    typical_soc: float
    typical_ohm: float
    typical_ah: float

    @classmethod
    def of(cls, estimates: Estimates, included: Bools) -> "Figures":
        soc, r0_ohm, capacity_ah = estimates.soc[0], estimates.r0_ohm[0], estimates.capacity_ah[0]
        return cls(soc, r0_ohm, capacity_ah, *(median(each[included]) for each in (soc, r0_ohm, capacity_ah)))


def describe(kind: Kind, index: int, trait: Trait, figures: Figures) -> tuple[str, dict[str, float]]:
    """What is odd about one cell, to follow its name, and the evidence."""
    effect, sigma = float(trait.effect[index]), float(trait.sigma[index])
    share = f"{100 * effect:.0f} ± {100 * sigma:.1f} %"
    capacity_ah = float(figures.capacity_ah[index])
    if kind == "high_resistance":
        ohm = float(figures.r0_ohm[index])
        text = (
            f"has a resistance of {_ohms(ohm)} against the pack's {_ohms(figures.typical_ohm)}: "
            f"{share} more than its temperature, place and capacity explain"
        )
        evidence = {"r0_ohm": ohm, "pack_r0_ohm": figures.typical_ohm}
    elif kind == "low_capacity":
        text = (
            f"holds {_three(capacity_ah)} Ah against the pack's {_three(figures.typical_ah)} Ah: {share} less"
        )
        evidence = {"capacity_ah": capacity_ah, "pack_capacity_ah": figures.typical_ah}
    elif kind == "self_discharge":
        leak_a, sigma_a = effect * capacity_ah / 24, sigma * capacity_ah / 24
        text = (
            f"drains itself {_three(1e3 * leak_a)} ± {_three(1e3 * sigma_a, 2)} mA faster than the pack's "
            f"typical cell: {100 * effect:.1f} % of its charge a day"
        )
        evidence = {"leak_a": leak_a, "leak_sigma_a": sigma_a}
    else:
        soc = float(figures.soc[index])
        side = "fuller" if soc > figures.typical_soc else "emptier"
        text = (
            f"is at {100 * soc:.1f} % SOC against the pack's {100 * figures.typical_soc:.1f} %: "
            f"{100 * effect:.1f} ± {100 * sigma:.1f} points {side} "
            "than its capacity explains"
        )
        evidence = {"soc": soc, "pack_soc": figures.typical_soc}
    return text, evidence | {"effect": effect, "effect_sigma": sigma, "pack_scatter": trait.scatter}


def about_cell(kind: Kind, index: int, trait: Trait, figures: Figures) -> tuple[str, dict[str, float]]:
    text, evidence = describe(kind, index, trait, figures)
    return f"Cell {index + 1} {text}. {_ADVICE[kind]}", evidence


def about_many(kind: Kind, indices: Ints, trait: Trait, figures: Figures) -> tuple[str, dict[str, float]]:
    effects = trait.effect[indices]
    worst = int(indices[effects.argmax()])
    text, evidence = describe(kind, worst, trait, figures)
    what = _MANY[kind].format(f"{100 * effects.min():.0f} to {100 * effects.max():.0f} %")
    message = (
        f"{len(indices)} cells ({_runs(indices + 1)}) {what}. The worst, cell {worst + 1}, {text}. "
        f"Look first for a cause that they share, such as a module or its cooling. {_ADVICE[kind]}"
    )
    return message, evidence | {"cell_count": len(indices), "worst_cell": worst + 1}


def about_pack_capacity(name: str, now_ah: float, sigma_ah: float, rated_ah: float) -> str:
    return (
        f"{name} holds {_three(now_ah)} ± {_three(sigma_ah, 2)} Ah against the rated {_three(rated_ah)} Ah: "
        f"{100 * (1 - now_ah / rated_ah):.0f} % less. Check capacity_ah and the current sensor's scale; if "
        "they are right, confirm the wear with a capacity test."
    )


def about_pack_resistance(name: str, now_ohm: float, sigma_ohm: float, usual_ohm: float) -> str:
    return (
        f"{name} has a resistance of {_ohms(now_ohm)} ± {_ohms(sigma_ohm)} against the {_ohms(usual_ohm)} "
        f"expected at this SOC and temperature: {100 * (now_ohm / usual_ohm - 1):.0f} % more. Check the "
        "connections, the current sensor's scale and the temperature sensors; if they are sound, it is wear."
    )


def _three(value: float, digits: int = 3) -> str:
    """To that many significant digits, and never with an exponent."""
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def _ohms(ohm: float) -> str:
    return f"{_three(1e3 * ohm)} mΩ"


def _runs(numbers: Ints) -> str:
    """Such as "3, 7–12, 40"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    names = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(names[:_LISTED_RUNS]) + (", …" if len(names) > _LISTED_RUNS else "")
