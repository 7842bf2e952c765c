"""The command line with a wall clock that can be stepped: by the seconds in the file named first."""

import mmap
import sys
import time
from pathlib import Path

with Path(sys.argv.pop(1)).open("rb") as file:
    offset_s = memoryview(mmap.mmap(file.fileno(), 8, access=mmap.ACCESS_READ)).cast("d")
true_time = time.time
time.time = lambda: true_time() + offset_s[0]

from packwatch.cli import main  # noqa: E402

main()
