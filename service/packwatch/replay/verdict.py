"""A pack's state in a few lines for people."""

import textwrap

from packwatch.common.wording import name_cells, name_numbers
from packwatch.records.state import PackState


def headline(state: PackState) -> str:
    """The verdict, in one sentence."""
    unwell = [cell["cell"] for cell in state["cells"] if cell["status"] in ("warning", "critical")]
    judged = sum(cell["status"] != "unknown" for cell in state["cells"])
    count = sum(alert["cleared_at"] is None for alert in state["alerts"])
    cleared = len(state["alerts"]) - count
    modules = [each["module"] for each in state["modules"] if each["status"] in ("warning", "critical")]
    if unwell:
        where = f", in {name_numbers('module', modules)}" if modules else ""
        return f"{name_cells(unwell).capitalize()} need{'s' * (len(unwell) == 1)} attention{where}."
    if count:
        return f"{count} alert{'s are' if count > 1 else ' is'} open."
    past = f" {cleared} alert{'s' * (cleared > 1)} came and went." if cleared else ""
    if judged == 0:
        return f"No alert is open, but the data is too short or too quiet to judge the cells.{past}"
    unjudged = len(state["cells"]) - judged
    return "No weak cell was found." + f" {unjudged} could not be judged." * bool(unjudged) + past


def duration(seconds: float) -> str:
    for unit, length_s, least in (("days", 86400, 3), ("h", 3600, 1), ("min", 60, 2)):
        if seconds >= least * length_s:
            return f"{seconds / length_s:.1f} {unit}"
    return f"{seconds:.0f} s"


def as_text(state: PackState, duration_s: float) -> str:
    cells = state["cells"]
    frames = f", {state['frames_received']:,} frames" if state["frames_received"] else ""
    count = state["readings_rejected"]
    rejected = f", {count:,} reading{'s' * (count > 1)} rejected" if count else ""
    size = f"{len(cells)} cell{'s' * (len(cells) > 1)}"
    lines = [f"{state['name']}: {size}, {duration(duration_s)}{frames}{rejected}", headline(state), ""]
    if state["soc"] is not None:
        sigma = f" ± {200 * state['soc_sigma']:.1f}" if state["soc_sigma"] is not None else ""
        lines.append(f"  {'Usable SOC':<12}{100 * state['soc']:.1f}{sigma} %")
    if state["bms_soc"] is not None:
        lines.append(f"  {'BMS says':<12}{100 * state['bms_soc']:.1f} %")
    if state["net_ah"] is not None:
        lines.append(f"  {'Net charge':<12}{state['net_ah']:+.3f} Ah")
    for label, key, factor, form, unit in (
        ("Voltage", "voltage_v", 1, ".3f", "V"),
        ("Cell SOC", "soc", 100, ".1f", "%"),
        ("Resistance", "r0_ohm", 1000, ".3g", "mΩ"),
        ("Capacity", "capacity_ah", 1, ".4g", "Ah"),
    ):
        known = sorted((factor * v, cell["cell"]) for cell in cells if (v := cell[key]) is not None)  # type: ignore[literal-required]
        if known:
            (low, lowest), (middle, _), (high, highest) = known[0], known[len(known) // 2], known[-1]
            spread = f", from {low:{form}} (cell {lowest}) to {high:{form}} (cell {highest})"
            lines.append(f"  {label:<12}{middle:{form}} {unit}" + spread * (low != high))
    if state["learning"]:
        lines += ["", *textwrap.wrap(state["learning"]["summary"], 100)]
    for alert in state["alerts"]:
        raised = duration(alert["raised_s"])  # type: ignore[typeddict-item]
        ended = ", since cleared" if alert["cleared_at"] else ""
        lines += ["", f"{alert['severity'].upper()} {alert['kind']} after {raised}{ended}"]
        lines += textwrap.wrap(alert["message"], 100, initial_indent="  ", subsequent_indent="  ")
    return "\n".join(lines)
