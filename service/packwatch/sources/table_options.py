"""What a user can say about a table that does not say it itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

ROLES = ("time", "current", "voltage", "temperature", "soc", "ah")


@dataclass(frozen=True, slots=True)
class TableOptions:
    """Each field is a flag of the same name. What is left out is told from the table."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """A column's name by role. `{n}` stands for a cell's or sensor's number, and "none" for no column."""
    units: Mapping[str, str] = field(default_factory=dict)
    """A unit by role, in place of the header's."""
    current_positive: Literal["charge", "discharge"] | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    sheet: str | None = None
