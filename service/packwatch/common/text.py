"""Text files as people save them: any common encoding, any line ending, gzipped or not."""

import codecs
import logging
import re
import tomllib
import zlib
from pathlib import Path
from typing import Any

from packwatch.common.errors import InputError

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 16 << 20
GZIP_MAGIC = b"\x1f\x8b"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY = re.compile("[\udc80-\udcff]")
_MAY_BE_SECRET = re.compile(r"pass|pwd|token|secret|key|auth|bearer|dsn|webhook|apprise|header|://|@", re.I)
_TOML_HINTS = (
    ("[“”„‘’]", 'Replace the curly quotes with straight ones (").'),
    (r'"[^"]*\\', "Write a Windows path with forward slashes, or between single quotes."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point."),
    (r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\s*(#|$)", "Write true or false, in lower case."),
    (r"=\s*[-+]?[\d.]+\s*[A-Za-z%°]+\s*(#|$)", "Write the number alone: the key's name gives the unit."),
    (r"=\s*(?!true|false)[A-Za-z./][^\"']*$", "Put text between quotes."),
    (r"^\s*[\w.-]+\s*:", "Write key = value."),
)


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32 if a file starts so, or None if ASCII in it stands for itself."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:512:2], start[1:512:2]
    for text, padding, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if padding.count(0) > 0.7 * len(padding) and 0 not in text:
            return encoding
    return None


def decode(data: bytes) -> str:
    """The text in `data`, without a byte-order mark and with every line ended by a line feed."""
    if encoding := wide_encoding(data):
        text = data.decode(encoding, "replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = _decode_legacy(data)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _decode_legacy(data: bytes) -> str:
    """UTF-8 with stray bytes, GBK or cp1252. Most Chinese takes high bytes in pairs, unlike `°C` or `ä`."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", data)]
    mixed = data.decode(errors="surrogateescape")
    mostly_utf8 = 2 * len(_STRAY.findall(mixed)) <= len(re.findall(r"[^\0-\x7f]", mixed))
    if mostly_utf8 and any(run % 2 for run in runs):
        return _STRAY.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), mixed)

    if sum(run for run in runs if run % 2 == 0) > 0.8 * sum(runs):
        try:
            return data.decode("gb18030")
        except UnicodeDecodeError:
            pass
    return data.decode("cp1252", "replace")


def unreadable(path: Path, error: OSError) -> InputError:
    """The message for a file that the system would not open or read."""
    remedy = "Check its permissions." if isinstance(error, PermissionError) else "Check the path."
    return InputError(f"{path}: cannot be read: {error.strerror or error}. {remedy}")


def excerpt(text: str, width: int = 100) -> str:
    """A piece of a file, quoted so that it is safe to print."""
    text = text.strip()
    return repr(text if len(text) <= width else text[:width] + "…")


def read_text(path: Path | str, limit_bytes: int = MAX_TEXT_BYTES) -> str:
    """The whole of a file that is no larger than the limit, also once unpacked."""
    return _as_text(path, _read_bytes(Path(path), limit_bytes))


def _read_bytes(path: Path, limit_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if data.startswith(GZIP_MAGIC) and len(data) <= limit_bytes:
        data = _unpack(path, data, limit_bytes + 1)
    if len(data) > limit_bytes:
        raise InputError(
            f"{path}: is larger than {limit_bytes / 2**20:g} MiB, the limit for this kind of file. "
            "Check that it is the right file."
        )
    return data


def _as_text(path: Path | str, data: bytes) -> str:
    text = decode(data).removesuffix("\x1a")  # the end-of-file mark of DOS editors
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path}: is not a text file. Check that it is the right one, saved as plain text.")
    return text.rstrip("\0")


def _unpack(path: Path, data: bytes, most_bytes: int) -> bytes:
    unpacker = zlib.decompressobj(wbits=31)
    try:
        data = unpacker.decompress(data, most_bytes)
        if unpacker.eof or len(data) == most_bytes:
            return data
    except zlib.error:
        pass
    raise InputError(f"{path}: the gzip data is damaged or cut short. Copy the file again.")


def read_toml(path: Path | str) -> dict[str, Any]:
    """The tables of a TOML file. A syntax error is shown with its line and its likely remedy."""
    data = _read_bytes(Path(path), MAX_TEXT_BYTES)
    text = _as_text(path, data)
    if not wide_encoding(data) and _STRAY.search(data.decode(errors="surrogateescape")):
        for number, line in enumerate(text.split("\n"), 1):
            if not line.partition("#")[0].isascii():
                log.warning(
                    "%s, line %d: is read as %s. If that is wrong, save it as UTF-8",
                    path,
                    number,
                    _without_secrets(line),
                )
                break
    # Text pasted from a web page may bring a code fence, and no-break spaces as padding.
    text = re.sub(r"\A(\s*)```\w*\n(.*\n)```\s*\Z", r"\1\n\2", text, flags=re.DOTALL)
    text = re.sub(r"(?m)^[^\"'\n]+", lambda start: start[0].replace("\xa0", " "), text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply. Check that it is the right file.") from None
    except ValueError as error:
        raise InputError(f"{path}{_explain(str(error), text)}") from None


def _without_secrets(line: str) -> str:
    """A line of TOML to print. Where the value may be a secret, only its key is shown."""
    if not _MAY_BE_SECRET.search(line):
        return excerpt(line)
    key = re.match(r"\s*[\w.-]+\s*=", line)
    return f"{excerpt(key[0] + ' …' if key else '…')} (not shown, as it may hold a secret)"


def _explain(error: str, text: str) -> str:
    lines = text.rstrip("\n").split("\n")
    cause, _, place = error.partition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1][:500]
    hints = (hint for pattern, hint in _TOML_HINTS if re.search(pattern, line))
    usual = "Give each key and table once." if re.search("overwrite|twice", cause) else "Correct that line."
    return f", line {number}: not valid TOML ({cause}): {_without_secrets(line)}. {next(hints, usual)}"
