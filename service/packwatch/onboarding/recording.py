"""The start of a log, kept in memory so that many configurations can be tried on it."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.onboarding.draft import Draft
from packwatch.onboarding.survey import Survey
from packwatch.records.frames import Frames
from packwatch.signals.dbc import Dbc
from packwatch.sources.logs import read_logs

MOST_FRAMES = 2_000_000
_CLEARLY_BETTER, _POOR_FIT = 0.7, 0.5


class Recording:
    def __init__(self, path: Path, model: CellModel, dbc: Dbc | None) -> None:
        self.path, self.model, self._dbc = path, model, dbc
        self.ids: set[int] = set()
        self._batches: list[Frames] = []
        for frames in read_logs([path]):
            self._batches.append(frames)
            self.ids.update(np.unique(frames.can_id).tolist())
            if sum(map(len, self._batches)) >= MOST_FRAMES:
                break

    def survey(self, draft: Draft, **changes: Any) -> Survey:
        """What the log gives under the draft. Any sign will do until one is known."""
        settings = draft.settings(
            **{"current_positive": draft.signals.get("current_positive", "charge")} | changes
        )
        survey = Survey(settings, draft.cells, self.model, self._dbc)
        for frames in self._batches:
            survey.add(frames)
        return survey.finish()

    def settle_channel(self, draft: Draft) -> None:
        """On a log of several buses, keep to the one with the cells."""
        survey = self.survey(draft)
        if len(survey.all_channels) > 1 and survey.channels:
            readings = {
                name: self.survey(draft, channel=name).decoder.counts_of("cell_voltage")[:, 0].sum()
                for name, _ in survey.channels.most_common(8)
            }
            draft.signals["channel"] = max(readings, key=readings.__getitem__)
            draft.note("channel", "The log has several buses, and the cells are on this one.")

    def settle_cells(self, draft: Draft) -> None:
        """A DBC or profile often has room for more cells than the pack has."""
        survey = self.survey(draft)
        last = int(np.flatnonzero(survey.accepted("cell_voltage"))[-1]) + 1
        is_beyond = survey.only_rejected("cell_voltage")[last:]
        most = last + int(is_beyond.argmax()) if is_beyond.any() else draft.cells
        by_voltage = survey.cells_by_pack_voltage
        if last - 0.5 < by_voltage < most + 0.5:
            draft.cells = round(by_voltage)
            draft.note("cells", "The pack voltage in the log agrees with this number.")
        elif most == last or survey.decoder.counts_of("cell_voltage")[last - 1, 0] >= 3:
            draft.cells = last
            draft.note("cells", "The last cell that has a valid reading in the log.")

    def settle_sensors(self, draft: Draft) -> None:
        is_valid = self.survey(draft).accepted("temperature")
        if len(is_valid) and not is_valid[-1]:
            draft.signals["temperature_sensors"] = int(np.flatnonzero(is_valid).max(initial=-1)) + 1
            draft.note("temperature_sensors", "The later ones have no valid reading in the log.")

    def settle_sign(self, draft: Draft, known: str | None = None) -> None:
        """Set the sign that the log shows, unless it only confirms the one that is `known`."""
        evidence = self.survey(draft, current_positive="charge").sign()
        if evidence is None:
            if known is None:
                guess_sign(draft, "the current moves too little in the log")
            return
        found = "charge" if evidence.is_right else "discharge"
        if found != known:
            draft.signals["current_positive"] = found
        draft.note("current_positive", f"The log shows that positive means {found}: {evidence.reason}.")

    def settle_timing(self, draft: Draft) -> None:
        rolling, snapshot = (self.survey(draft, sampling=each).decoder for each in ("rolling", "snapshot"))
        best = rolling
        if snapshot.latency_misfit < min(
            _CLEARLY_BETTER * rolling.latency_misfit, rolling.latency_misfit - 0.005
        ):
            best, draft.signals["sampling"] = snapshot, "snapshot"
            draft.note(
                "sampling", "The log fits best if all cells are measured at once, and then sent in turn."
            )
        if math.isnan(best.latency_misfit) or best.latency_misfit > _POOR_FIT:
            draft.note("latency_s", "The log does not show the readings' latency, so it is learned in use.")
        else:
            draft.signals["latency_s"] = best.latency_s
            draft.note(
                "latency_s", "The age of a cell reading that fits the log best. Without it, it is learned."
            )


def guess_sign(draft: Draft, why: str) -> None:
    draft.signals["current_positive"] = "discharge"
    draft.note(
        "current_positive",
        f'The sign of the current is a guess, because {why}. Write "charge" if the signal is positive while '
        "the pack charges. `packwatch check` tells which, while the load varies.",
        is_doubt=True,
    )
