"""How the simulated pack speaks CAN: its DBC, and its readings as frames."""

import math
from collections.abc import Iterator

import can
import numpy as np

from packwatch.common.arrays import Bytes, Floats
from packwatch.records.readings import Readings

PACK_ID, CELLS_ID, TEMPERATURES_ID = 0x100, 0x200, 0x300
MOST_CLASSIC_CELLS = 256
"""A larger pack uses CAN FD, which carries 31 cells a frame in place of 3."""
CURRENTS_PER_SCAN = 5
_CURRENT_STEP_A, _PACK_STEP_V, _TEMPERATURE_STEP_C = 0.001, 0.01, 0.1


class Wire:
    """Cells and temperatures go in multiplexed frames, in one burst a scan, between frames of current."""

    def __init__(self, cells: int, sensors: int, max_voltage_v: float) -> None:
        self.cells, self.sensors = cells, sensors
        self.fd = cells > MOST_CLASSIC_CELLS
        self._per_frame = 31 if self.fd else 3
        self._cell_step_v = 0.0001 if max_voltage_v < 6 else 0.001

    def dbc(self) -> str:
        lines = [
            'VERSION ""\n\nNS_ :\n\nBS_:\n\nBU_: BMS\n',
            f"BO_ {PACK_ID} Pack: 8 BMS",
            f' SG_ PackCurrent : 0|32@1- ({_CURRENT_STEP_A},0) [0|0] "A" Vector__XXX',
            f' SG_ PackVoltage : 32|32@1+ ({_PACK_STEP_V},0) [0|0] "V" Vector__XXX',
            *self._message(CELLS_ID, "Cell", "Voltage", self.cells, f'+ ({self._cell_step_v},0) [0|0] "V"'),
            *self._message(
                TEMPERATURES_ID,
                "Module",
                "Temperature",
                self.sensors,
                f'- ({_TEMPERATURE_STEP_C},0) [0|0] "degC"',
            ),
            f'\nCM_ SG_ {PACK_ID} PackCurrent "Positive when charging.";\n',
        ]
        return "\n".join(lines)

    def _message(self, can_id: int, part: str, quantity: str, count: int, coding: str) -> Iterator[str]:
        yield f"\nBO_ {can_id} {part}{quantity}s: {2 + 2 * self._per_frame} BMS"
        yield f' SG_ {part}Group M : 0|16@1+ (1,0) [0|0] "" Vector__XXX'
        for n in range(count):
            group, slot = divmod(n, self._per_frame)
            yield f" SG_ {part}{n + 1}_{quantity} m{group} : {16 + 16 * slot}|16@1{coding} Vector__XXX"

    def scans(self, readings: Readings, step_s: float, start_s: float) -> Iterator[list[can.Message]]:
        """The frames of each row, in order, stamped within the step that follows `start_s` + its time."""
        pack = np.column_stack([readings.current_a / _CURRENT_STEP_A, readings.pack_voltage_v / _PACK_STEP_V])
        pack_data = np.rint(pack).astype("<i4").view(np.uint8)
        cells = self._groups(readings.voltage_v / self._cell_step_v)
        temperatures = self._groups(readings.temperature_c / _TEMPERATURE_STEP_C)
        burst = [CELLS_ID] * cells.shape[1] + [TEMPERATURES_ID] * temperatures.shape[1]
        burst_data = np.concatenate([cells, temperatures], axis=1)

        slot_s = step_s / CURRENTS_PER_SCAN
        currents_s = [slot_s * (k + 0.5) for k in range(CURRENTS_PER_SCAN)]
        apart_s = min(0.0005, slot_s / (len(burst) + 1))
        burst_s = [currents_s[-1] - apart_s * (len(burst) - k) for k in range(len(burst))]
        for row, time_s in enumerate((start_s + readings.time_s).tolist()):
            currents = [_frame(time_s + at_s, PACK_ID, pack_data[row]) for at_s in currents_s]
            groups = zip(burst_s, burst, burst_data[row], strict=True)
            scan = [_frame(time_s + at_s, can_id, data) for at_s, can_id, data in groups]
            yield [*currents[:-1], *scan, currents[-1]]

    def _groups(self, raw: Floats) -> Bytes:
        """(rows, frames, bytes) The payloads for (rows, signals) raw values."""
        rows, count = raw.shape
        frames = math.ceil(count / self._per_frame)
        padded = np.pad(np.rint(raw).astype(np.int64), ((0, 0), (0, frames * self._per_frame - count)))
        words = np.empty((rows, frames, 1 + self._per_frame), "<u2")
        words[:, :, 0] = np.arange(frames)
        words[:, :, 1:] = padded.reshape(rows, frames, self._per_frame)
        return words.view(np.uint8)


def _frame(time_s: float, can_id: int, data: Bytes) -> can.Message:
    fd = len(data) > 8
    return can.Message(
        time_s, can_id, is_extended_id=False, data=bytearray(data.data), is_fd=fd, bitrate_switch=fd
    )
