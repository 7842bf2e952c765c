"""A draft from a DBC file. A log, if there is one, decides among the likely signals."""

import math
from dataclasses import replace

import numpy as np

from packwatch.common.arrays import Bools
from packwatch.common.errors import InputError
from packwatch.onboarding.discover import Candidates, Family, is_index
from packwatch.onboarding.draft import Draft
from packwatch.onboarding.evidence import Evidence, Mapped
from packwatch.onboarding.families import has_gaps, spelling
from packwatch.onboarding.recording import Recording, guess_sign
from packwatch.records.readings import MAX_CELLS
from packwatch.signals.layout import Quantity
from packwatch.signals.settings import Index
from packwatch.signals.units import unit_named

_EXPLAINS_MORE = 0.1
"""A current with a less likely name must explain this much more of the cells' movement to be taken."""
_CURRENT_UNITS = ("A", "0.1 A", "0.01 A", "mA")
_LIKE_THE_MODEL, _POSSIBLE = 4.0, 30.0
"""By what factor a cell's resistance may be off the model's, to confirm a unit and to let one stand."""


def dbc_draft(found: Candidates, recording: Recording | None, cells: int | None) -> Draft | None:
    """None if the DBC has no cell signals, or none that are in the log."""
    rivals = _cells_in_log(found, recording) if recording else _cells_by_names(found, cells)
    if cells and rivals and all(len(each) < cells for each in rivals):
        most = max(map(len, rivals))
        raise InputError(
            f"--cells is {cells}, but {found.names.dbc.path} has signals for {most}. Correct it."
        )
    rivals = [each for each in rivals if len(each) >= (cells or 1)]
    for chosen in rivals:
        draft = _with(
            Draft(cells or len(chosen), {"dbc": found.names.dbc.path}), found, "cell_voltage", chosen
        )
        if recording is None or recording.survey(draft).accepted("cell_voltage").any():
            break
    else:
        return None
    family = chosen.family
    _list_rivals(
        draft, found, "cell_voltage", [r.family for r in rivals if 2 * len(r) >= len(chosen)], family
    )
    if has_gaps(family, draft.signals["cell_voltage"]):
        draft.note("cell_voltage", "These names skip numbers. Check that no cell is missing.", is_doubt=True)
    if cells is None and not chosen.indices:
        draft.note(
            "cells", "Every cell signal in the DBC. Lower this if the pack has fewer cells.", is_doubt=True
        )
    flags = found.balancing(family)
    is_beside = [each.message for each in flags] == [each.message for each in family]
    if (is_beside or not chosen.indices) and (names := spelling(found.names, flags)):
        draft.signals["balancing"] = names
    if recording:
        recording.settle_channel(draft)
    draft = _add_pack_voltage(draft, found, family, recording)
    if recording and chosen.indices:
        _skip_unused_inputs(draft, chosen, recording, cells)
    elif recording and cells is None:
        draft = _without_empty_inputs(draft, found, chosen, recording)
    if recording and cells is None:
        recording.settle_cells(draft)
    draft = _add_temperature(draft, found, family, recording)
    draft = _add_current(draft, found, family, recording)
    draft = _add_soc(draft, found, family, recording)
    _note_assumptions(draft, has_log=recording is not None)
    return draft


def _cells_in_log(found: Candidates, recording: Recording) -> list[Mapped]:
    evidence = Evidence(found, recording)
    candidates = {tuple(family[:MAX_CELLS]): None for family in found.cells(True) + found.indexed_cells(True)}
    heard = [mapped for family in candidates if (mapped := evidence.cells(list(family)))]

    def score(mapped: Mapped) -> float:
        """Of two alike, the one whose DBC is right."""
        return found.cell_score(mapped.family, len(mapped)) - 0.5 * bool(mapped.unit)

    return sorted((mapped for mapped in heard if score(mapped) > 0), key=score, reverse=True)


def _cells_by_names(found: Candidates, cells: int | None) -> list[Mapped]:
    """Only a log shows how far an index runs, but with one index the number of cells does too."""
    plain = [Mapped(each[:MAX_CELLS], found.unit(each[0], "cell_voltage")) for each in found.cells()]
    for family in found.indexed_cells():
        indices = [each.name for each in found.indices(family) if is_index(each.name)]
        if not indices or len({each.message for each in family}) > 1:
            continue
        if plain and len(plain[0]) > len(family):
            break
        if cells is None or len(indices) > 1:
            raise InputError(
                f"In {found.names.dbc.path}, {family[0].full_name} seems to carry one cell after another, "
                f"numbered by {' and '.join(indices)}. Give --log{' or --cells' * (len(indices) == 1)}, to "
                "show how far that runs."
            )
        index = Index(signal=indices[0], count=math.ceil(cells / len(family)))
        return [Mapped(family, found.unit(family[0], "cell_voltage"), (index,) * (index.count > 1))]
    return plain


def _note_assumptions(draft: Draft, has_log: bool) -> None:
    if units := draft.signals.get("units"):
        stated = " and ".join(f"{quantity} to be in {unit}" for quantity, unit in units.items())
        why = "The values in the log fit that best." if has_log else "That is a guess: give --log."
        draft.note("units", f"Whatever the DBC says, this takes {stated}. {why}", is_doubt=True)
    if indices := draft.signals.get("index", {}).get("cell_voltage"):
        order = ", then by ".join(index["signal"] for index in indices)
        known = "run as in the log" if has_log else "are taken to start at 0"
        draft.note("index", f"The cells are numbered by {order}, whose values {known}.", is_doubt=True)


def _with(draft: Draft, found: Candidates, quantity: Quantity, mapped: Mapped) -> Draft:
    """A copy of the draft in which these signals, with their unit, indices and flags, are the quantity."""
    names = spelling(found.names, mapped.family)
    signals = dict(draft.signals)
    signals[quantity] = names[0] if quantity in ("current", "pack_voltage", "soc") else names
    if mapped.unit:
        signals["units"] = signals.get("units", {}) | {quantity: mapped.unit}
    if indices := tuple(index.model_dump(exclude_defaults=True) for index in mapped.indices):
        signals["index"] = signals.get("index", {}) | {quantity: indices}
    flags, when = found.validity(mapped.family)
    if flags:
        flag = {"flag": spelling(found.names, flags), "when": when}
        signals["valid"] = signals.get("valid", {}) | {quantity: flag}
    return replace(draft, signals=signals, comments=dict(draft.comments))


def _list_rivals(draft: Draft, found: Candidates, key: str, rivals: list[Family], chosen: Family) -> None:
    others = [spelling(found.names, family) for family in rivals if family != chosen][:3]
    if others:
        draft.note(key, f"Less likely: {', '.join(names[0] + ' …' * (len(names) > 1) for names in others)}.")


def _skip_unused_inputs(draft: Draft, chosen: Mapped, recording: Recording, cells: int | None) -> None:
    """Inputs that never read a voltage, if that is so in every module or a count of the cells agrees."""
    survey = recording.survey(replace(draft, cells=len(chosen)))
    is_read = survey.accepted("cell_voltage")
    by_module = is_read.reshape(chosen.indices[0].count, -1)
    is_regular = (by_module == by_module[0]).all()
    is_by_module = len(chosen.indices) > 1 or _has_even_runs(is_read)
    is_never_sent = is_by_module and not survey.only_rejected("cell_voltage").any()
    agrees = abs((cells or survey.cells_by_pack_voltage) - is_read.sum()) < 0.5
    unused = np.flatnonzero(~is_read[: np.flatnonzero(is_read)[-1]]) + 1
    if len(unused) and (agrees or (cells is None and (is_regular or is_never_sent))):
        draft.cells, draft.signals["unused_inputs"] = int(is_read.sum()), tuple(unused.tolist())
        draft.note("unused_inputs", "These inputs never read a voltage in the log.", is_doubt=True)


def _has_even_runs(is_read: Bools) -> bool:
    """Whether the inputs that are read come in several runs of one length, as those of modules do."""
    edges = np.flatnonzero(np.diff(is_read, prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    return len(lengths) > 2 and len(set(lengths.tolist())) == 1


def _without_empty_inputs(draft: Draft, found: Candidates, chosen: Mapped, recording: Recording) -> Draft:
    """Modules often have inputs with no cell on them. Only the pack voltage tells those from dead cells."""
    survey = recording.survey(draft)
    is_empty = survey.only_rejected("cell_voltage")
    last = int(survey.accepted("cell_voltage").nonzero()[0][-1])
    fitted = [entry for entry, empty in zip(chosen.family[: last + 1], is_empty, strict=False) if not empty]
    if len(fitted) > last or not abs(survey.cells_by_pack_voltage - len(fitted)) < 0.5:
        return draft
    draft = _with(replace(draft, cells=len(fitted)), found, "cell_voltage", replace(chosen, family=fitted))
    draft.note("cell_voltage", "Inputs that never read a voltage in the log are left out.", is_doubt=True)
    return draft


def _add_pack_voltage(draft: Draft, found: Candidates, cells: Family, recording: Recording | None) -> Draft:
    for family in found.pack_voltages(cells):
        if recording is None:
            return _with(draft, found, "pack_voltage", Mapped(family, found.unit(family[0], "pack_voltage")))
        mapped = Evidence(found, recording).pack_voltage(family, draft.cells * found.cell_v)
        trial = _with(draft, found, "pack_voltage", mapped)
        survey = recording.survey(trial)
        least, most = survey.accepted("cell_voltage").sum(), (~survey.only_rejected("cell_voltage")).sum()
        # With a free choice of unit, some power of ten is always roughly right.
        slack = min(survey.slack_cells, 0.05 * most) if mapped.unit else survey.slack_cells
        if least - slack <= survey.cells_by_pack_voltage <= most + slack:
            return trial
    if recording:
        _question_the_count(draft, found, cells, recording)
    return draft


def _add_soc(draft: Draft, found: Candidates, cells: Family, recording: Recording | None) -> Draft:
    for family in found.socs(cells):
        trial = _with(draft, found, "soc", Mapped(family, None))
        if recording is None or recording.survey(trial).accepted("soc").any():
            return trial
    return draft


def _question_the_count(draft: Draft, found: Candidates, cells: Family, recording: Recording) -> None:
    """No pack voltage agrees with the cells that were found, so say what the likeliest one holds."""
    for (entry,) in found.pack_voltages(cells)[:1]:
        volts = (recording.raws(entry) * entry.scale + entry.offset) * found.factor(entry, "pack_voltage")
        if len(volts) and (usual_v := float(np.median(volts))) > 1.15 * draft.cells * found.cell_v:
            draft.note(
                "cell_voltage",
                f"{entry.name} reads {usual_v:.4g} V, which is about {usual_v / found.cell_v:.0f} cells, "
                f"but only {draft.cells} were found. Check that none is missing.",
                is_doubt=True,
            )


def _add_temperature(draft: Draft, found: Candidates, cells: Family, recording: Recording | None) -> Draft:
    for family in found.temperatures(cells):
        indices = Evidence(found, recording).indices(family) if recording else ()
        trial = _with(draft, found, "temperature", Mapped(family[:MAX_CELLS], None, indices))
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
    trials = [_with(draft, found, "current", Evidence(found, recording).current(each)) for each in rivals]
    surveys = zip(rivals, map(recording.survey, trials), strict=True)
    heard = [(family, each.correlation**2) for family, each in surveys if each.accepted("current").any()]
    best = max((explained for _, explained in heard), default=0)
    good = [family for family, explained in heard if explained >= best - _EXPLAINS_MORE]
    if best > _EXPLAINS_MORE:
        good.sort(key=lambda family: math.prod(found.span(family[0], "current")) >= 0)
    return next(iter(good), None)


def _in_likeliest_unit(draft: Draft, found: Candidates, mapped: Mapped, recording: Recording) -> Mapped:
    """A current is in the unit that gives the cells about the model's resistance, if its own is in question.

    That is so for a bare count, which has no unit and no scale, and for a unit that is far from possible.
    """

    def factor_off(unit: str | None) -> float:
        survey = recording.survey(_with(draft, found, "current", replace(mapped, unit=unit)))
        ratio = survey.resistance_ohm / float(np.median(found.model.resistance_ohm[0]))
        return max(ratio, 1 / ratio) if ratio > 0 else math.inf

    entry = mapped.family[0]
    is_whole = abs(entry.scale) == 1 and not entry.is_float and entry.bits.length > 10
    is_bare_count = is_whole and not unit_named(entry.unit) and not found.unit(entry, "current")
    if factor_off(mapped.unit) < (_LIKE_THE_MODEL if is_bare_count else _POSSIBLE):
        return mapped
    off, unit = min((factor_off(unit), unit) for unit in _CURRENT_UNITS)
    return replace(mapped, unit=unit) if off < _LIKE_THE_MODEL else mapped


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

    mapped = Mapped(chosen, found.unit(chosen[0], "current"))
    if recording:
        mapped = _in_likeliest_unit(draft, found, Evidence(found, recording).current(chosen), recording)
    draft = _with(draft, found, "current", mapped)
    _list_rivals(draft, found, "current", rivals, chosen)
    low_a, high_a = found.span(chosen[0], "current", mapped.unit)
    if low_a >= 0 or high_a <= 0 or max(-low_a, high_a) < found.model.capacity_ah / 5:
        limits = f"{chosen[0].name} can only say {low_a:.4g} to {high_a:.4g} A"
        draft.note("current", f"{limits}. Check that it is the pack's whole current.", is_doubt=True)
    if recording:
        recording.settle_sign(draft)
        recording.settle_timing(draft)
    else:
        guess_sign(draft, "no log was given")
    return draft
