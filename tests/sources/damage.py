"""Damage for property tests of the parsers."""

from hypothesis import strategies as st

_TOKENS = [
    b"\n",
    b"\r",
    b",",
    b";",
    b"\t",
    b" ",
    b'"',
    b"#",
    b"-",
    b".",
    b":",
    b"\0",
    b"\xff",
    b"e999",
    b"nan",
    b"9" * 25,
]
_EDITS = st.lists(
    st.tuples(
        st.floats(0, 1), st.integers(0, 12), st.sampled_from(_TOKENS) | st.binary(max_size=4), st.booleans()
    ),
    min_size=1,
    max_size=5,
)


@st.composite
def damaged(draw, originals):
    """One of the files with a few bytes changed, more often near the header, and sometimes cut short."""
    data = originals[draw(st.integers(0, len(originals) - 1))]
    for share, removed, inserted, overwrite in draw(_EDITS):
        at = int(share**2 * len(data))
        data = data[:at] + inserted + data[at + (len(inserted) if overwrite else removed) :]
    return data[: draw(st.none() | st.integers(0, len(data)))]
