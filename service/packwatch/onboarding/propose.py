"""The packs that `packwatch init` writes, from whichever of a DBC, a profile and a log it was given."""

from pathlib import Path

from packwatch.cell.model import CellModel
from packwatch.common.errors import InputError
from packwatch.onboarding.discover import Candidates
from packwatch.onboarding.draft import Draft
from packwatch.onboarding.from_dbc import dbc_draft
from packwatch.onboarding.from_profile import named_draft, recognised_drafts
from packwatch.onboarding.recording import Recording
from packwatch.signals.dbc import load_dbc
from packwatch.signals.profile import profile_names


def propose(
    model: CellModel,
    dbc: Path | None = None,
    log: Path | None = None,
    profile: str | None = None,
    cells: int | None = None,
) -> list[Draft]:
    """A profile never overrules a DBC. It stands in for one with no cells, if the pack voltage agrees."""
    database = load_dbc(dbc) if dbc else None
    recording = Recording(log, model, database) if log else None
    found = Candidates(database, model) if database else None
    if found and (draft := dbc_draft(found, recording, cells)):
        return [draft]
    if recording and (drafts := recognised_drafts(recording, profile, cells)):
        if found and (found.cells() or found.indexed_cells() or not _adds_up(drafts[0], recording)):
            raise InputError(
                f"{dbc} gives no cell voltages from {log}. The log does seem to follow the profile "
                f"{drafts[0].signals['profile']}: if that is your BMS, leave out --dbc."
            )
        return drafts
    if profile and not recording:
        return [named_draft(profile, cells)]

    profiles = ", ".join(profile_names())
    if profile:
        raise InputError(
            f"{log} has no cell voltages where the profile {profile} puts them. Check the bus and --model, "
            "or leave out --log."
        )
    if found is None:
        raise InputError(
            f"{log} follows none of the profiles ({profiles}). Give the BMS's DBC with --dbc. For a BMS that "
            "gives its cells only when asked, give --profile and leave out --log."
        )
    if rivals := found.cells() or found.indexed_cells():
        raise InputError(
            f"{log} has no valid reading of the cells in {dbc} ({rivals[0][0].full_name} and so on). Check "
            "that it was recorded on the BMS's bus and that --model suits the cells, or leave out --log."
        )
    raise InputError(
        f"{dbc} has no numbered signals that could be cells of about {found.cell_v:.1f} V. Check --model. "
        f"If the BMS is one of {profiles}, give {'--profile' if log else '--log or --profile'} instead."
    )


def _adds_up(draft: Draft, recording: Recording) -> bool:
    survey = recording.survey(draft)
    return abs(survey.cells_by_pack_voltage - draft.cells) <= survey.slack_cells
