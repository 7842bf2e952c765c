"""What makes a process start sooner."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def loading() -> Iterator[None]:
    """For imports and the like, whose million objects live for ever and need no search for garbage."""
    gc.collect()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def one_blas_thread() -> None:
    """Call it before NumPy is imported. Our matrices are small, and a spare thread spins while it waits."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def import_can_lightly() -> None:
    """Import python-can without asammdf, which it loads for one log format, along with pandas: some 40 MB."""
    if not {"can", "asammdf"} & sys.modules.keys():
        sys.modules["asammdf"] = None  # type: ignore[assignment]  # which makes importing it fail
        try:
            import_module("can")
        finally:
            del sys.modules["asammdf"]
        del sys.modules["can.io.mf4"]  # So it is imported anew, and whole, if such a log is read.
