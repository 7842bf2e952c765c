"""Drafts for packs that have a profile: one that the user names, or one that a log is found to follow."""

import numpy as np

from packwatch.common.errors import InputError
from packwatch.onboarding.draft import Draft, Hexadecimal
from packwatch.onboarding.recording import Recording, guess_sign
from packwatch.onboarding.survey import Survey
from packwatch.signals.profile import Profile, load_profile, profile_names

_MOST_BASES = 64


def named_draft(name: str, cells: int | None) -> Draft:
    """With no log to learn from."""
    profile = load_profile(name)
    if not (cells or profile.cells):
        raise InputError(f"Packs with the profile {name} come in many sizes. Give --cells, or --log.")
    draft = _draft(name, profile, cells)
    if profile.current and not profile.current_positive:
        guess_sign(draft, "no log was given")
    return draft


def recognised_drafts(recording: Recording, name: str | None, cells: int | None) -> list[Draft]:
    """A draft for each pack in the log that follows the named profile, or any that ships."""
    found = []
    for each in [name] if name else profile_names():
        profile = load_profile(each)
        for base_id in _bases(profile, recording.ids):
            draft = _draft(each, profile, cells and min(cells, profile.most("cell_voltage")), base_id)
            if _looks_like_a_pack(survey := recording.survey(draft)):
                is_valid, signals = (
                    survey.accepted("cell_voltage"),
                    survey.decoder.layout.signals["cell_voltage"],
                )
                places = {signal.address for signal, valid in zip(signals, is_valid, strict=True) if valid}
                found.append((int(is_valid.sum()), places, draft, profile))

    drafts: list[Draft] = []
    claimed: set[int] = set()
    for _, places, draft, profile in sorted(found, key=lambda each: -each[0]):
        if places & claimed:  # the same frames, from a base that is a module out
            continue
        claimed |= places
        recording.settle_channel(draft)
        if cells is None:
            recording.settle_cells(draft)
        recording.settle_sensors(draft)
        if profile.current:
            recording.settle_sign(draft, profile.current_positive)
            recording.settle_timing(draft)
        drafts.append(draft)
    return drafts


def _draft(name: str, profile: Profile, cells: int | None, base_id: int | None = None) -> Draft:
    draft = Draft(cells or profile.cells or profile.most("cell_voltage"), {"profile": name})
    draft.note("profile", profile.description)
    if not (cells or profile.cells):
        draft.note(
            "cells", "The most that the profile has room for. Put the pack's own number.", is_doubt=True
        )
    if profile.base_id is not None:
        draft.signals["base_id"] = Hexadecimal(profile.base_id if base_id is None else base_id)
    if profile.request:
        draft.signals["poll"] = False
        draft.note(
            "poll",
            "This BMS gives its cells only when asked. Unless another tester is asking, set poll = true, "
            "and packwatch sends the read requests itself.",
            is_doubt=True,
        )
    return draft


def _bases(profile: Profile, ids: set[int]) -> list[int | None]:
    """The base identifiers at which the log has the profile's first cells, and its current if it can move."""
    first_id = profile.cell_voltage[0].id[0]
    if profile.base_id is None:
        return [None] if first_id in ids else []
    needed = [block.id[0] for block in profile.current]
    bases = [each - first_id for each in sorted(ids) if each >= first_id]
    bases = [base for base in bases if all(base + offset in ids for offset in needed)]
    return [*sorted(bases, key=lambda base: base != profile.base_id)[:_MOST_BASES]]


def _looks_like_a_pack(survey: Survey) -> bool:
    """Other devices use the same identifiers, but do not send a run of like voltages with them."""
    valid = np.flatnonzero(survey.accepted("cell_voltage"))
    if len(valid) < 4 or len(valid) < 0.6 * (valid[-1] + 1 - valid[0]):
        return False
    counts = survey.decoder.counts_of("cell_voltage")[valid]
    volts, typical_v = survey.voltage_v[valid], survey.typical_v
    is_alike = np.mean(np.abs(volts - typical_v) < 0.1 * typical_v) >= 0.9
    is_in_range = 0.8 * survey.model.min_voltage_v <= typical_v <= 1.2 * survey.model.max_voltage_v
    return bool(is_alike and is_in_range and counts[:, 0].sum() >= 0.6 * counts.sum())
