"""A pack that a bridge publishes on an MQTT broker, as a `Source` of readings."""

import math
from functools import partial
from typing import Any

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Saved
from packwatch.signals.message_decoder import MessageDecoder
from packwatch.sources.broker import Subscription
from packwatch.sources.clock import FrameClock
from packwatch.sources.settings import SourceSettings
from packwatch.sources.source import Delivery, SourceStatus


class MqttSource:
    """`opened` holds the subscriptions of the daemon's other packs, which may be to the same topics."""

    take_every_s = 0.1

    def __init__(self, source: SourceSettings, cells: int, model: CellModel, opened: dict[str, Any]) -> None:
        assert source.mqtt
        if (key := source.mqtt.get_secret_value() + source.model_dump_json()) not in opened:
            opened[key] = Subscription(source, source.filters(), warns=True)
        self._subscription: Subscription = opened[key]
        self.clock, self._inbox = FrameClock(), self._subscription.inbox()
        self._new_decoder = partial(MessageDecoder, source, cells, model)
        self._decoder, self._is_stopped = self._new_decoder(), False

    def prepare(self) -> None:
        """Nothing here is slow."""

    def start(self) -> None:
        self._subscription.start()

    def take(self) -> Delivery:
        messages, now_s = self._inbox.take(), self.clock.now()
        readings = self._decoder.feed(messages, math.inf if self._is_stopped else now_s)
        return Delivery(readings, now_s, messages[0].time_s if messages else None)

    def pending(self) -> None:
        """A burst is delivered a moment after it ends, so there is nothing to show sooner."""

    def stop(self) -> None:
        self._is_stopped = True
        self._subscription.stop()

    def status(self) -> SourceStatus:
        subscription, decoder = self._subscription, self._decoder
        offline = (f"{topic} says that the bridge or its BMS is offline" for topic in sorted(decoder.offline))
        return SourceStatus(
            is_up=subscription.problem is None,
            problems=(subscription.problem,) if subscription.problem else tuple(offline),
            received=decoder.received,
            queued=len(self._inbox),
            lost=self._inbox.dropped,
            reopens=subscription.reconnections,
            counts={"frames": decoder.received, "rejected_implausible": decoder.rejected},
            net_ah=decoder.net_ah,
        )

    def save(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        """Nothing is learned of a broker."""

    def reset(self) -> None:
        self._inbox.take()
        self._decoder = self._new_decoder()
