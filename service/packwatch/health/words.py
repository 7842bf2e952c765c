"""Each slow fault in a sentence that a technician can act on, with the figures behind it."""

import numpy as np

from packwatch.common.arrays import Ints
from packwatch.common.wording import name_cells
from packwatch.health.grouping import spacing
from packwatch.health.observations import Figures
from packwatch.health.traits import Trait, median
from packwatch.records.state import Kind

_SIGMAS = 2
"""What ± stands for wherever people read it. `evidence` holds one sigma, as its names say."""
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
    "abnormal_voltage": (
        "The data does not show why. Resistance, lost capacity, imbalance or a failing cell can all do "
        "this, so measure it at its terminals, at rest and under load, and check it for heat. "
        "A current signal, if there is none, would tell the causes apart."
    ),
}
_MANY: dict[Kind, tuple[float, str]] = {
    "high_resistance": (100, "have {} % more resistance than the typical cell"),
    "low_capacity": (100, "hold {} % less charge than the typical cell"),
    "self_discharge": (100, "lose {} % of their charge a day more than the typical cell"),
    "imbalance": (100, "are {} points of SOC away from the typical cell"),
    "abnormal_voltage": (1000, "stray from the typical cell by {} mV per 4 V"),
}


def describe(kind: Kind, index: int, trait: Trait, figures: Figures) -> tuple[str, dict[str, float]]:
    """What is odd about one cell at one time, to follow its name, and the evidence."""
    effect, sigma = float(trait.effect[index]), float(trait.sigma[index])
    share = f"{100 * effect:.0f} ± {100 * _SIGMAS * sigma:.1f} %"
    capacity_ah, scatter = float(figures.capacity_ah[index]), trait.scatter.item()
    typical_soc, typical_ohm, typical_ah = (
        typical.item() for typical in (figures.typical_soc, figures.typical_ohm, figures.typical_ah)
    )
    if kind == "high_resistance":
        ohm = float(figures.r0_ohm[index])
        text = (
            f"has a resistance of {_ohms(ohm)} against the pack's {_ohms(typical_ohm)}: "
            f"{share} more than its temperature, place and capacity explain"
        )
        evidence = {"r0_ohm": ohm, "pack_r0_ohm": typical_ohm}
    elif kind == "low_capacity":
        text = f"holds {_three(capacity_ah)} Ah against the pack's {_three(typical_ah)} Ah: {share} less"
        evidence = {"capacity_ah": capacity_ah, "pack_capacity_ah": typical_ah}
    elif kind == "self_discharge":
        leak_a, sigma_a = effect * capacity_ah / 24, sigma * capacity_ah / 24
        text = (
            f"drains itself {_three(1e3 * leak_a)} ± {_three(1e3 * _SIGMAS * sigma_a, 2)} mA faster than "
            f"the pack's typical cell: {_three(100 * effect, 2)} % of its charge a day"
        )
        evidence = {"leak_a": leak_a, "leak_sigma_a": sigma_a}
    elif kind == "abnormal_voltage":
        text = (
            f"has strayed {1e3 * effect:.0f} mV from the typical cell for minutes on end, where most stay "
            f"within {1e3 * scatter:.0f} mV"
        )
        evidence = {}
    else:
        soc = float(figures.soc[index])
        side = "fuller" if soc > typical_soc else "emptier"
        text = (
            f"is at {100 * soc:.1f} % SOC against the pack's {100 * typical_soc:.1f} %: "
            f"{100 * effect:.1f} ± {100 * _SIGMAS * sigma:.1f} points {side} "
            "than its capacity explains"
        )
        evidence = {"soc": soc, "pack_soc": typical_soc}
    return text, evidence | {"effect": effect, "effect_sigma": sigma, "pack_scatter": scatter}


def about_cells(kind: Kind, indices: Ints, trait: Trait, figures: Figures) -> tuple[str, dict[str, float]]:
    """The message and the evidence of an alert about one cell or several."""
    effects = np.nan_to_num(trait.effect[indices])
    worst = int(indices[effects.argmax()])
    text, evidence = describe(kind, worst, trait, figures)
    if len(indices) == 1:
        return f"Cell {worst + 1} {text}. {_ADVICE[kind]}", evidence
    advice = f"Look first for a cause that they share, such as a module or its cooling. {_ADVICE[kind]}"
    if kind == "high_resistance" and (step := spacing(indices)):
        extra_ohm = (median(figures.r0_ohm[indices]) - figures.typical_ohm).item()
        advice = (
            f"They lie {step} cells apart, which suggests that each reading takes in a link between "
            "two modules. If so, declare the links in the configuration, as in extra_resistance_ohm = "
            f"{{ {worst + 1} = {_three(extra_ohm, 2)}, … }}. If not, check their joints."
        )
    factor, what = _MANY[kind]
    sizes = " to ".join(dict.fromkeys(_three(factor * size, 2) for size in (effects.min(), effects.max())))
    who = name_cells(indices + 1).capitalize()
    message = f"{who} {what.format(sizes)}. The worst, cell {worst + 1}, {text}. {advice}"
    return message, evidence | {"cell_count": len(indices), "worst_cell": worst + 1}


def about_pack_capacity(name: str, now_ah: float, sigma_ah: float, rated_ah: float) -> str:
    return (
        f"{name} holds {_three(now_ah)} ± {_three(_SIGMAS * sigma_ah, 2)} Ah against the rated "
        f"{_three(rated_ah)} Ah: {100 * (1 - now_ah / rated_ah):.0f} % less. Check capacity_ah and the "
        "current sensor's scale; if they are right, confirm the wear with a capacity test."
    )


def about_pack_resistance(name: str, now_ohm: float, sigma_ohm: float, usual_ohm: float) -> str:
    return (
        f"{name} has a resistance of {_ohms(now_ohm)} ± {_ohms(_SIGMAS * sigma_ohm)} against the "
        f"{_ohms(usual_ohm)} expected at this SOC and temperature: {100 * (now_ohm / usual_ohm - 1):.0f} % "
        "more. Check the connections, the current sensor's scale and the temperature sensors; "
        "if they are sound, it is wear."
    )


def _three(value: float, digits: int = 3) -> str:
    """To that many significant digits, and never with an exponent."""
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def _ohms(ohm: float) -> str:
    return f"{_three(1e3 * ohm)} mΩ"
