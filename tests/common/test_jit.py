import os
import subprocess
import sys

import pytest

import packwatch

MODULES = {
    "probe": """
from packwatch.common.jit import kernel
from packwatch.probe_constants import DIRECT, TABLE
from packwatch.probe_part import part
from packwatch.probe_words import describe

@kernel
def whole():
    return part() + DIRECT + TABLE[1]
""",
    "probe_part": """
from packwatch.common.jit import inline
from packwatch.probe_constants import INDIRECT

@inline
def part():
    return 1 + INDIRECT
""",
    "probe_constants": "import numpy\nDIRECT, INDIRECT, TABLE, UNUSED = 10, 100, numpy.array([0, 1000]), 5",
    "probe_words": "def describe():\n    return 'a cell'",
}
RUN = """
import packwatch, sys
packwatch.__path__.append(sys.argv[1])
from packwatch.probe import whole
print(whole(), "cached" if whole.stats.cache_hits else "compiled")
"""


@pytest.mark.slow
def test_the_cache_is_used_until_something_that_the_kernel_imports_changes(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run_after(*edits):
        for name, old, new in edits:
            file = tmp_path / f"{name}.py"
            file.write_text(file.read_text().replace(old, new))
        return subprocess.check_output([sys.executable, "-c", RUN, tmp_path], env=environment, text=True)

    for name, text in MODULES.items():
        (tmp_path / f"{name}.py").write_text(text)
    assert run_after() == "1111 compiled\n"
    assert run_after(("probe_words", "cell", "pack"), ("probe_constants", "5", "6")) == "1111 cached\n"
    assert run_after(("probe_part", "1 +", "2 +")) == "1112 compiled\n"
    assert run_after(("probe_constants", "10,", "20,")) == "1122 compiled\n"
    assert run_after(("probe_constants", "100,", "200,")) == "1222 compiled\n"
    assert run_after(("probe_constants", "1000", "2000")) == "2222 compiled\n"


def test_the_command_line_starts_without_the_numerical_libraries():
    probe = "import sys; from packwatch.cli import _build; _build(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", probe], text=True).split()
    assert not {"numpy", "numba", "pydantic", "can", "fastapi"} & set(loaded)


def test_every_public_name_exists():
    assert all(getattr(packwatch, name).__doc__ for name in packwatch.__all__)
