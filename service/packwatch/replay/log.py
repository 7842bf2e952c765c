"""A whole recording in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from packwatch.common.arrays import Floats
from packwatch.common.tabular import data_frame
from packwatch.pipeline.arrays import measurements, seconds
from packwatch.records.readings import Readings

if TYPE_CHECKING:
    from packwatch.pipeline.settings import PackSettings
    from packwatch.signals.decoder import Decoder


@dataclass(frozen=True, slots=True)
class Origin:
    """What `read` knows beyond the columns. Frames give more, such as the charge between rows."""

    paths: Sequence[Path]
    settings: "PackSettings | None" = None
    decoder: "Decoder | None" = None
    decoded: Readings | None = None
    bms_soc: Floats | None = None


class Log:
    """What was measured on a series string. The arguments are those of `estimate`.

    Attributes:
        time_s: (samples,) From the first sample, if dates were given.
        current_a: (samples,) Positive when charging.
        voltage_v: (samples, cells), with NaN where a cell was not read.
        temperature_c: (samples, sensors), or None.
        start_unix_s: The Unix time at which `time_s` is 0, or None if that is not known.
    """

    def __init__(
        self,
        time_s: ArrayLike,
        current_a: ArrayLike,
        voltage_v: ArrayLike,
        temperature_c: ArrayLike | None = None,
    ) -> None:
        self.time_s, self.start_unix_s = seconds(time_s)
        self.current_a, self.voltage_v, self.temperature_c = measurements(
            len(self.time_s), current_a, voltage_v, temperature_c
        )
        self._origin = Origin(())

    def __repr__(self) -> str:
        samples, cells = self.voltage_v.shape
        return f"<Log of {samples} samples and {cells} cells, over {self.time_s[-1] - self.time_s[0]:g} s>"

    def to_pandas(self) -> Any:
        """A `DataFrame` with the columns of a clean table."""
        sensors = () if self.temperature_c is None else self.temperature_c.T
        return data_frame(
            {"time_s": self.time_s, "current_a": self.current_a}
            | {f"cell_{number}_v": volts for number, volts in enumerate(self.voltage_v.T, 1)}
            | {f"temperature_{number}_c": degrees for number, degrees in enumerate(sensors, 1)}
        )
