"""What a daemon has lost since it started, and the words of the `data_loss` alert."""

from dataclasses import asdict, dataclass

from packwatch.records.findings import Finding

_WORDS = {
    "frames": "Frames lost: {:,}. They came garbled, or faster than this computer took them in.",
    "samples": "Samples of history lost: {:,}. The spool or the disk was full, or a spool file was damaged.",
    "alerts": "Changes of alerts that were not stored: {:,}.",
    "databases": "The embedded database was deleted with its history, and a new one was made.",
    "notifications": "Notifications dropped, because too many waited: {:,}.",
    "outboxes": "The outbox was damaged: the notifications in it are lost, and open alerts were sent again.",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Losses:
    frames: int = 0
    samples: int = 0
    alerts: int = 0
    databases: int = 0
    notifications: int = 0
    outboxes: int = 0

    def findings(self, before: "Losses") -> list[Finding]:
        """One for as long as any count keeps growing."""
        counts = asdict(self)
        if all(count <= getattr(before, name) for name, count in counts.items()):
            return []
        message = " ".join(_WORDS[name].format(count) for name, count in counts.items() if count)
        evidence = {name: count for name, count in counts.items() if count or name in ("samples", "frames")}
        return [Finding("data_loss", "pack", (), "warning", message, evidence)]
