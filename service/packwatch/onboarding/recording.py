"""The start of a log, kept in memory so that many configurations can be tried on it."""

import math
import struct
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Floats
from packwatch.onboarding.draft import Draft
from packwatch.onboarding.survey import Survey
from packwatch.records.frames import ERROR, REMOTE, Frames
from packwatch.signals.dbc import Dbc, DbcSignal
from packwatch.signals.layout import MAX_EXTENDED_ID, Bits, Signal
from packwatch.sources.logs import read_logs

MOST_FRAMES = 2_000_000
_MOST_PAYLOADS = 4000
_CLEARLY_BETTER, _POOR_FIT = 0.7, 0.5


class Recording:
    def __init__(self, path: Path, model: CellModel, dbc: Dbc | None) -> None:
        self.path, self.model, self._dbc = path, model, dbc
        self.ids: set[int] = set()
        self._batches: list[Frames] = []
        self._payloads: dict[int, list[bytes]] = {}
        for frames in read_logs([path]):
            self._batches.append(frames)
            self.ids.update(np.unique(frames.can_id).tolist())
            if sum(map(len, self._batches)) >= MOST_FRAMES:
                break

    def raws(self, entry: DbcSignal, beside: DbcSignal | None = None) -> Floats:
        """A signal's raw values, plausible or not, in the first frames that carry it or one `beside` it."""
        assert self._dbc
        signal, carried = self._dbc.signal(entry), self._dbc.signal(beside or entry)
        return np.array(
            [
                _number(data, signal)
                for data in self._payloads_of(signal.address & MAX_EXTENDED_ID)
                if len(data) >= carried.bits.bytes_needed
                if any(all(s.low <= _raw(data, s.bits) <= s.high for s in each) for each in carried.present)
            ],
            np.float64,
        )

    def _payloads_of(self, can_id: int) -> list[bytes]:
        if can_id not in self._payloads:
            payloads = (
                frames.data[k, : frames.length[k]].tobytes()
                for frames in self._batches
                for k in np.flatnonzero((frames.can_id == can_id) & (frames.flags & (ERROR | REMOTE) == 0))
            )
            self._payloads[can_id] = list(islice(payloads, _MOST_PAYLOADS))
        return self._payloads[can_id]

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


def _raw(data: bytes, bits: Bits) -> int:
    data = data[: bits.bytes_needed].ljust(bits.bytes_needed, b"\0")
    below = 8 * len(data) - bits.position - bits.length if bits.big_endian else bits.position
    return int.from_bytes(data, "big" if bits.big_endian else "little") >> below & (1 << bits.length) - 1


def _number(data: bytes, signal: Signal) -> float:
    raw, length = _raw(data, signal.bits), signal.bits.length
    if signal.is_float:
        return float(struct.unpack(">f" if length == 32 else ">d", raw.to_bytes(length // 8))[0])
    return raw - (raw >> length - 1 << length) * signal.signed


def guess_sign(draft: Draft, why: str) -> None:
    draft.signals["current_positive"] = "discharge"
    draft.note(
        "current_positive",
        f'The sign of the current is a guess, because {why}. Write "charge" if the signal is positive while '
        "the pack charges. `packwatch check` tells which, while the load varies.",
        is_doubt=True,
    )
