import gzip
import lzma

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packwatch import InputError
from packwatch.sources import files
from packwatch.sources.files import MAX_LINE_BYTES, InputFile, in_turn


def whole(path, size=files.BLOCK_BYTES):
    with InputFile(path) as file:
        return list(file.blocks(size))


@given(
    st.lists(st.text("ab,°", min_size=1), min_size=2),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    st.integers(3, 40),
)
def test_blocks_are_whole_lines_however_the_file_is_saved_and_cut(
    tmp_path_factory, lines, end, encoding, size
):
    path = tmp_path_factory.getbasetemp() / "blocks.txt"
    path.write_bytes(end.join(lines).encode(encoding))
    blocks = whole(path, size)
    assert b"".join(blocks).decode() == "\n".join(lines)
    assert all(block.endswith(b"\n") for block in blocks[:-1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"", "is empty"),
        (lambda: b"a\n" + b"x" * (MAX_LINE_BYTES + 1) + b"\nb\n", "line longer than 1 MiB"),
        (lambda: gzip.compress(b"x" * (8 << 20)), "line longer than 1 MiB"),
        (lambda: gzip.compress(b"\n" * (8 << 20)) * 1000, "more than 500 times its size"),
        (lambda: gzip.compress(bytes(range(256)) * 99)[:-30], "damaged or cut short near byte"),
        (lambda: lzma.compress(b"a\n"), "xz archive"),
    ],
)
def test_refusals(tmp_path, make, message):
    (tmp_path / "a").write_bytes(make())
    with pytest.raises(InputError, match=message):
        whole(tmp_path / "a")


def test_a_file_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 3)
    (tmp_path / "a").write_text("abcd")
    with pytest.raises(InputError, match="is larger than"):
        whole(tmp_path / "a")


@pytest.mark.parametrize(("name", "message"), [("missing", "No such file"), (".", "is a folder")])
def test_a_bad_last_name_is_refused_before_the_first_file_is_read(tmp_path, name, message):
    (tmp_path / "a").write_text("a\n")
    with pytest.raises(InputError, match=message):
        next(in_turn([tmp_path / "a", tmp_path / name], None))
