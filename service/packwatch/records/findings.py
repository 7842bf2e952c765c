"""What a detector reports, before debouncing makes an alert of it."""

from dataclasses import dataclass, field

from packwatch.records.state import Kind, Severity


@dataclass(frozen=True, slots=True)
class Finding:
    """A condition that holds now."""

    kind: Kind
    subject: str
    """Tells this condition from others of its kind for as long as it lasts, such as "cell 30" or "pack"."""
    cells: tuple[int, ...]
    """Numbered from 1. Empty for the whole pack."""
    severity: Severity
    message: str
    evidence: dict[str, float] = field(default_factory=dict)
    fading: bool = False
    """Under the level that raises an alert but over the one that clears it: it only keeps one open."""


Reports = list[tuple[float, list[Finding]]]
"""All that a detector finds, at each time when that changed."""
