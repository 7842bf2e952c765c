"""What makes a process start sooner."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager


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
