import subprocess
import sys

import pytest

LIGHTLY = """
import sys
from packwatch.common.startup import import_can_lightly
import_can_lightly()
assert "can" in sys.modules and not {"pandas", "asammdf"} & sys.modules.keys()
from can.io.mf4 import MF4Reader
assert MF4Reader.__init__.__globals__["asammdf"] is not None
"""


def test_python_can_comes_without_pandas_and_still_reads_mf4():
    pytest.importorskip("asammdf")
    subprocess.run([sys.executable, "-c", LIGHTLY], check=True)
