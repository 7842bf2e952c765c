import os
import subprocess
import sys

import packwatch

CALLER = """
from packwatch.common.jit import kernel
from packwatch.probe_part import part

@kernel
def whole():
    return part()
"""
PART = "from packwatch.jit import inline\n\n@inline\ndef part():\n    return {}\n"
RUN = """
import packwatch, sys
packwatch.__path__.append(sys.argv[1])
from packwatch.probe import whole
print(whole(), sum(whole.stats.cache_hits.values()))
"""


def test_the_cache_is_used_until_an_imported_helper_changes(tmp_path):
    def run(value):
        (tmp_path / "probe_part.py").write_text(PART.format(value))
        environment = os.environ | {
            "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        return subprocess.check_output(
            [sys.executable, "-c", RUN, tmp_path], env=environment, text=True
        ).split()

    (tmp_path / "probe.py").write_text(CALLER)
    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]


def test_the_command_line_starts_without_the_numerical_libraries():
    probe = "import sys; from packwatch.cli import _build; _build(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", probe], text=True).split()
    assert not {"numpy", "numba", "pydantic", "can", "fastapi"} & set(loaded)


def test_every_public_name_exists():
    assert all(getattr(packwatch, name).__doc__ for name in packwatch.__all__)
