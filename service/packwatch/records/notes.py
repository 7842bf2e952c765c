"""What people write down about a pack."""

import uuid
from collections.abc import Iterable
from typing import Literal

from typing_extensions import TypedDict

from packwatch.records.state import iso

NoteKind = Literal["note", "replacement"]


class Note(TypedDict):
    id: str
    pack: str
    time: str
    kind: NoteKind
    """A `replacement` is left when a cell or a module is reset. Its cells' trends begin anew there."""
    cells: list[int]
    """Empty when the note is about the whole pack."""
    text: str


def new_note(pack: str, unix_s: float, kind: NoteKind, cells: Iterable[int], text: str) -> Note:
    return Note(
        id=str(uuid.uuid4()), pack=pack, time=iso(unix_s), kind=kind, cells=sorted(set(cells)), text=text
    )
