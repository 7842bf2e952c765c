"""A draft from a DBC file. A log, if there is one, decides among the likely signals."""

import math
from dataclasses import replace

from packwatch.common.errors import InputError
from packwatch.onboarding.discover import Candidates, Family
from packwatch.onboarding.draft import Draft
from packwatch.onboarding.families import has_gaps, spelling
from packwatch.onboarding.recording import Recording, guess_sign
from packwatch.records.readings import MAX_CELLS
from packwatch.signals.layout import Quantity

_EXPLAINS_MORE = 0.1
"""A current with a less likely name must explain this much more of the cells' movement to be taken."""


def dbc_draft(found: Candidates, recording: Recording | None, cells: int | None) -> Draft | None:
    """None if the DBC has no cell signals, or none that are in the log."""
    rivals = [family[:MAX_CELLS] for family in found.cells()]
    if cells and rivals and all(len(family) < cells for family in rivals):
        most = max(map(len, rivals))
        raise InputError(
            f"--cells is {cells}, but {found.names.dbc.path} has signals for {most}. Correct it."
        )
    rivals = [family for family in rivals if len(family) >= (cells or 1)]
    for family in rivals:
        draft = _with(
            Draft(cells or len(family), {"dbc": found.names.dbc.path}), found, "cell_voltage", family
        )
        if recording is None or recording.survey(draft).accepted("cell_voltage").any():
            break
    else:
        return None
    _list_rivals(
        draft, found, "cell_voltage", [each for each in rivals if 2 * len(each) >= len(family)], family
    )
    if has_gaps(family, draft.signals["cell_voltage"]):
        draft.note("cell_voltage", "These names skip numbers. Check that no cell is missing.", is_doubt=True)
    if cells is None:
        draft.note(
            "cells", "Every cell signal in the DBC. Lower this if the pack has fewer cells.", is_doubt=True
        )
    if flags := spelling(found.names, found.balancing(family)):
        draft.signals["balancing"] = flags
    if recording:
        recording.settle_channel(draft)
    draft = _add_pack_voltage(draft, found, family, recording)
    if recording and cells is None:
        draft = _without_empty_inputs(draft, found, family, recording)
        recording.settle_cells(draft)
    draft = _add_temperature(draft, found, family, recording)
    return _add_current(draft, found, family, recording)


def _with(draft: Draft, found: Candidates, quantity: Quantity, family: Family) -> Draft:
    """A copy of the draft in which these signals, with their unit and flags, are the quantity."""
    names = spelling(found.names, family)
    signals = dict(draft.signals)
    signals[quantity] = names[0] if quantity in ("current", "pack_voltage") else names
    if unit := found.unit(family[0], quantity):
        signals["units"] = signals.get("units", {}) | {quantity: unit}
    flags, when = found.validity(family)
    if flags:
        flag = {"flag": spelling(found.names, flags), "when": when}
        signals["valid"] = signals.get("valid", {}) | {quantity: flag}
    return replace(draft, signals=signals, comments=dict(draft.comments))


def _list_rivals(draft: Draft, found: Candidates, key: str, rivals: list[Family], chosen: Family) -> None:
    others = [spelling(found.names, family) for family in rivals if family is not chosen][:3]
    if others:
        draft.note(key, f"Less likely: {', '.join(names[0] + ' …' * (len(names) > 1) for names in others)}.")


def _without_empty_inputs(draft: Draft, found: Candidates, family: Family, recording: Recording) -> Draft:
    """Modules often have inputs with no cell on them. Only the pack voltage tells those from dead cells."""
    survey = recording.survey(draft)
    is_empty = survey.only_rejected("cell_voltage")
    last = int(survey.accepted("cell_voltage").nonzero()[0][-1])
    fitted = [entry for entry, empty in zip(family[: last + 1], is_empty, strict=False) if not empty]
    if len(fitted) > last or not abs(survey.cells_by_pack_voltage - len(fitted)) < 0.5:
        return draft
    draft = _with(replace(draft, cells=len(fitted)), found, "cell_voltage", fitted)
    draft.note("cell_voltage", "Inputs that never read a voltage in the log are left out.", is_doubt=True)
    return draft


def _add_pack_voltage(draft: Draft, found: Candidates, cells: Family, recording: Recording | None) -> Draft:
    trials = [_with(draft, found, "pack_voltage", family) for family in found.pack_voltages(cells)]
    if recording is None:
        return trials[0] if trials else draft
    for trial in trials:
        survey = recording.survey(trial)
        least, most = survey.accepted("cell_voltage").sum(), (~survey.only_rejected("cell_voltage")).sum()
        if least - survey.slack_cells <= survey.cells_by_pack_voltage <= most + survey.slack_cells:
            return trial
    return draft


def _add_temperature(draft: Draft, found: Candidates, cells: Family, recording: Recording | None) -> Draft:
    for family in found.temperatures(cells):
        trial = _with(draft, found, "temperature", family[:MAX_CELLS])
        if recording is None:
            return trial
        if recording.survey(trial).accepted("temperature").any():
            recording.settle_sensors(trial)
            return trial
    draft.note("temperature", "No cell temperature was found. If there is one, name it as temperature.")
    return draft


def _best_current(
    draft: Draft, found: Candidates, rivals: list[Family], recording: Recording
) -> Family | None:
    """Of those that explain the cells about as well as any, the likeliest that can flow both ways."""
    surveys = [(family, recording.survey(_with(draft, found, "current", family))) for family in rivals]
    heard = [(family, each.correlation**2) for family, each in surveys if each.accepted("current").any()]
    best = max((explained for _, explained in heard), default=0)
    good = [family for family, explained in heard if explained >= best - _EXPLAINS_MORE]
    if best > _EXPLAINS_MORE:
        good.sort(key=lambda family: math.prod(found.span(family[0], "current")) >= 0)
    return next(iter(good), None)


def _add_current(draft: Draft, found: Candidates, cells: Family, recording: Recording | None) -> Draft:
    rivals = found.currents(cells)
    chosen = _best_current(draft, found, rivals, recording) if recording else next(iter(rivals), None)
    if chosen is None:
        draft.note(
            "current",
            f"No pack current was found{' in the log' if rivals else ''}. Without one there are voltages, "
            "limits and a rough SOC, but no diagnosis. If there is one, set current and current_positive.",
            is_doubt=True,
        )
        return draft

    draft = _with(draft, found, "current", chosen)
    _list_rivals(draft, found, "current", rivals, chosen)
    low_a, high_a = found.span(chosen[0], "current")
    if low_a >= 0 or high_a <= 0 or max(-low_a, high_a) < found.model.capacity_ah / 5:
        limits = f"{chosen[0].name} can only say {low_a:.4g} to {high_a:.4g} A"
        draft.note("current", f"{limits}. Check that it is the pack's whole current.", is_doubt=True)
    if recording:
        recording.settle_sign(draft)
        recording.settle_timing(draft)
    else:
        guess_sign(draft, "no log was given")
    return draft
