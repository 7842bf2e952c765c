"""Feeding surveys from a live bus for a short while."""

import time
from dataclasses import replace

import can

from packwatch.common.errors import InputError
from packwatch.onboarding.survey import Survey
from packwatch.records.frames import Frames
from packwatch.signals.polling import poller_for
from packwatch.sources.adapters import frames_lost, open_bus
from packwatch.sources.clock import FrameClock, SimulatedClock
from packwatch.sources.settings import SourceSettings

USUAL_S, LONGEST_S = 10.0, 120.0
_STEP_S, _STILL_COMING_S = 0.02, 3.0


def listen(source: SourceSettings, surveys: list[Survey], seconds: float | None) -> None:
    """Unless `seconds` is given, this goes on past the usual time while new cells keep arriving."""
    pollers = {survey: poller for survey in surveys if (poller := poller_for(survey.settings))}
    clock = FrameClock() if source.speed == 1 else SimulatedClock(source.speed)
    for survey in surveys:
        survey.decoder.prepare()
    with open_bus(source) as bus:
        began = time.monotonic()
        until, heard, lost = began + (seconds or USUAL_S), 0, 0
        while (now := time.monotonic()) < until:
            try:
                messages = []
                while (left_s := now + _STEP_S - time.monotonic()) > 0 and (
                    message := bus.recv(left_s)
                ) is not None:
                    message.timestamp = clock.stamp(message.timestamp, time.monotonic())
                    messages.append(message)
                frames = replace(Frames.from_messages(messages), damaged=max(frames_lost(bus) - lost, 0))
                lost += frames.damaged
                for request in (each for poller in pollers.values() for each in poller.step(now, frames)):
                    bus.send(request, timeout=1)
            except (can.CanError, OSError) as error:
                raise InputError(
                    f"The bus {source} failed: {error}. Check the adapter and its cable."
                ) from None
            for survey in surveys:
                survey.add(frames)
            before, heard = heard, sum(survey.accepted("cell_voltage").sum() for survey in surveys)
            if seconds is None and heard > before:
                until = min(max(until, now + _STILL_COMING_S), began + LONGEST_S)
    for survey, poller in pollers.items():
        survey.polling_problem = poller.problem
