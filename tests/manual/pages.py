"""The examples in the README and the docs. docs/development.md says how they are written."""

import re
import shlex
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
_NEEDS = re.compile(r"# Needs \w")


@dataclass
class Command:
    words: list[str]
    """The program and its arguments."""
    environment: dict[str, str]
    output: str | None
    """The file after `>`."""
    needs_more: bool
    """A "# Needs …" comment says that it cannot run without hardware, a server or the like."""

    def __str__(self):
        return shlex.join(self.words)


def blocks(page, *languages):
    found = _FENCED.findall(page.read_text(encoding="utf-8"))
    return [textwrap.dedent(text) for language, text in found if language in languages]


def prose(page):
    return _FENCED.sub("", page.read_text(encoding="utf-8"))


def commands(page):
    """Those of the shell blocks, in order. A block that names no language may hold commands too."""
    for block in blocks(page, "sh", "bash", "shell", ""):
        needs_more = False
        for line in block.replace("\\\n", " ").splitlines():
            if not line.strip():
                needs_more = False
            elif _NEEDS.match(line):
                needs_more = True
            elif re.search(r"\b(packwatch|curl) ", line):
                yield from commands_in(line, needs_more or bool(_NEEDS.search(line)))


def commands_in(line, needs_more=False):
    lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    words = []
    for word in (*lexer, ";"):
        if word not in ("&&", "||", "|", ";", "&"):
            words.append(word)
            continue
        environment, output = {}, None
        while words and re.match(r"[A-Z_]+=", words[0]):
            name, value = words.pop(0).split("=", 1)
            environment[name] = value
        if ">" in words:
            words, output = words[: words.index(">")], words[-1]
        if words:
            yield Command([words[0].removeprefix(".venv/bin/"), *words[1:]], environment, output, needs_more)
        words = []


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
