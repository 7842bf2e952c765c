"""Decoding and row building, against cantools decoding alone: python -m tests.bench.decode"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import cantools

from tests.signals.bus import (
    CELL_ID,
    CURRENT_ID,
    batch,
    cell_frame,
    current_frame,
    dbc_text,
    decoder_for,
    frame,
)

FRAMES = 64_000
FRAMES_A_SECOND = 800


def traffic(cells):
    """Two fifths cells, a tenth the current, which steps every 5 s, and half for others on the bus."""
    messages, group = [], 0
    for k in range(FRAMES):
        time_s = k / FRAMES_A_SECOND
        amps = (0, -40, 25, -10)[int(time_s / 5) % 4]
        if k % 2:
            messages.append(frame(time_s, 0x555, bytes(8)))
        elif k % 10 == 0:
            messages.append(current_frame(time_s, amps))
        else:
            messages.append(cell_frame(time_s, group % (cells // 3), 3.7 + 1e-3 * amps))
            group += 1
    return messages


def fastest(work, runs):
    times = []
    for run in range(runs):
        began = time.process_time()
        work(run)
        times.append(time.process_time() - began)
    return min(times)


def measure(folder, cells):
    messages = traffic(cells)
    frames, decoder = batch(messages), decoder_for(folder, cells)
    batches = [replace(frames, time_s=frames.time_s + k * FRAMES / FRAMES_A_SECOND) for k in range(21)]
    ours = fastest(lambda run: list(decoder.stream(batches[run])), 20) / FRAMES

    def live(run):
        decoder.feed(batches[20][160 * run : 160 * (run + 1)])
        decoder.pending()

    database = cantools.database.load_string(dbc_text(cells))
    used = [message for message in messages[:8000] if message.arbitration_id in (CELL_ID, CURRENT_ID)]
    theirs = fastest(lambda _: [database.decode_message(m.arbitration_id, m.data) for m in used], 3) / 8000
    print(
        f"{cells:5} cells: {ours * 1e9:5.1f} ns a frame, {theirs / ours:4.0f}x cantools; "
        f"{fastest(live, 100) * 1e6:.0f} µs for a live batch of 160 frames"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for count in (96, 399, 3999):
            measure(Path(scratch), count)
