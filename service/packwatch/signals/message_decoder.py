"""MQTT messages in, readings out, for one pack.

A bridge publishes one sample as a burst of messages with no time in them. Each burst becomes a row, at
the time of its first message.
"""

import math
from collections.abc import Iterable

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Floats
from packwatch.records.messages import Message
from packwatch.records.readings import Readings
from packwatch.signals.limits import limits_for
from packwatch.signals.payloads import Place
from packwatch.sources.settings import SourceSettings
from packwatch.sources.topics import MAX_SENSORS, Role

_BURST_GAP_S, _LONGEST_BURST_S = 0.3, 2.0


class _Held:
    """The latest values of one quantity, and when each was heard."""

    def __init__(self, count: int) -> None:
        self.values, self.heard_s = np.full(count, np.nan), np.full(count, -np.inf)

    def since(self, time_s: float) -> Floats:
        return np.where(self.heard_s >= time_s, self.values, np.nan)


class MessageDecoder:
    """Gives the same rows however the messages are cut into batches."""

    def __init__(self, source: SourceSettings, cells: int, model: CellModel) -> None:
        self.topics = topics = source.all_topics()
        self._places = [(role, Place(text, topics.first_n)) for role, text in source.places()]
        self._limits = {str(role): each.possible for role, each in limits_for(model, cells).items()}
        sign = -1 if topics.current_positive == "discharge" else 1
        self._divisors = {
            "cell_voltage": 1e3 if topics.cell_voltage_unit == "mV" else 1,
            "current": sign * (1e3 if topics.current_unit == "mA" else 1),
            "soc": 100,
        }
        counts = {
            "cell_voltage": cells,
            "balancing": cells * bool(topics.balancing),
            "temperature": MAX_SENSORS,
        }
        self._held = {
            role: _Held(count)
            for role, count in (counts | {"current": 1, "pack_voltage": 1, "soc": 1}).items()
        }
        self._burst: set[str] = set()
        self._began_s = self._latest_s = -math.inf
        self._rows: list[Readings] = []
        self._flowing = (-math.inf, math.nan, -math.inf)  # the last row's time, its current, and until when
        self.offline: set[str] = set()
        """The availability topics that say so."""
        self.net_ah = math.nan
        self.received = self.rejected = 0
        self.highest_cell = 0
        """The highest number that has had a plausible voltage, also beyond the pack's cells."""

    def feed(self, messages: Iterable[Message], now_s: float) -> Readings:
        """The rows that are complete by `now_s`, which no later message is before."""
        for message in messages:
            if message.topic in self._burst or self._is_over(message.time_s):
                self._close()
            self._hear(message)
        if self._is_over(now_s):
            self._close()
        rows, self._rows = self._rows, []
        return Readings.joined(rows) if rows else self._row(now_s, self._latest(now_s), math.nan)[:0]

    def _is_over(self, time_s: float) -> bool:
        return time_s > min(self._latest_s + _BURST_GAP_S, self._began_s + _LONGEST_BURST_S)

    def _hear(self, message: Message) -> None:
        if not message.topic:
            self._forget()
            return
        self.received += 1
        for role, place in self._places:
            if (values := place.values(message.topic, message.payload)) is None:
                continue
            if role == "availability":
                self._hear_availability(message.topic, is_offline=0 in values.values())
            elif not message.retained:
                self._began_s = self._began_s if self._burst else message.time_s
                self._latest_s = message.time_s
                self._burst.add(message.topic)
                self._hold(role, values or {0: math.nan} if role == "current" else values, message.time_s)
            elif self.topics.changes_only and not self.offline and role != "cell_voltage":
                # It may be old, but a bridge that is there would have said if it had changed.
                self._hold(role, values, message.time_s)

    def _hear_availability(self, topic: str, is_offline: bool) -> None:
        self.offline.discard(topic)
        if is_offline:
            self.offline.add(topic)
            self._forget()

    def _hold(self, role: Role, values: dict[int, float], time_s: float) -> None:
        held, (low, high) = self._held[role], self._limits[role]
        for position, written in values.items():
            value = written / self._divisors.get(role, 1) + 0.0
            if (is_possible := low <= value <= high) and role == "cell_voltage":
                self.highest_cell = max(self.highest_cell, position + 1)
            if 0 <= position < len(held.values):
                self.rejected += not is_possible
                held.values[position], held.heard_s[position] = value if is_possible else np.nan, time_s

    def _forget(self) -> None:
        """Nothing that was heard still holds, and what flows until the next row is not known."""
        self._close()
        for held in self._held.values():
            held.heard_s[:] = -np.inf
        self._flowing = (-math.inf, math.nan, -math.inf)

    def _close(self) -> None:
        if not self._burst:
            return
        time_s, self._burst = self._began_s, set()
        latest = self._latest(time_s)
        (current_a,), (last_s, last_a, until_s) = latest["current"], self._flowing
        charge_ah = last_a * (time_s - last_s) / 3600 if time_s <= until_s else math.nan
        if np.isfinite(current_a) or np.isfinite(charge_ah):
            self.net_ah = float(np.nansum([self.net_ah, charge_ah]))
        self._flowing = time_s, current_a, self._held["current"].heard_s[0] + self.topics.hold_s
        self._rows.append(self._row(time_s, latest, charge_ah))

    def _latest(self, time_s: float) -> dict[str, Floats]:
        """Cells count only as they are heard, except that those left out of a sample may be unchanged."""
        latest = {role: held.since(time_s - self.topics.hold_s) for role, held in self._held.items()}
        heard_v = self._held["cell_voltage"].since(time_s)
        if not (self.topics.changes_only and np.isfinite(heard_v).any()):
            latest["cell_voltage"] = heard_v
        return latest

    def _row(self, time_s: float, latest: dict[str, Floats], charge_ah: float) -> Readings:
        sensors = self.topics.temperature_sensors
        hottest = np.fmax.reduce(latest["temperature"], keepdims=True)[: bool(self.topics.temperature)]
        return Readings(
            time_s=np.array([time_s]),
            current_a=latest["current"],
            charge_ah=np.array([charge_ah]),
            voltage_v=latest["cell_voltage"][None],
            temperature_c=(latest["temperature"][:sensors] if sensors else hottest)[None],
            pack_voltage_v=latest["pack_voltage"],
            balancing=latest["balancing"][None] > 0,
            bms_soc=latest["soc"],
        )
