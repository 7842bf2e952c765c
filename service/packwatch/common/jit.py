"""How kernels are compiled, and where the machine code is kept."""

import hashlib
import logging
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numba.core import event
from numba.extending import overload, register_jitable

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

# Of the fast-math flags, "nnan" and "ninf" would delete the tests for a missing reading.
_OPTIONS = {"error_model": "numpy", "nogil": True, "fastmath": {"contract", "arcp", "nsz"}}
_SUMMING = _OPTIONS | {"fastmath": {"contract", "arcp", "nsz", "reassoc"}}
_spare_folders: list[Path] = []
_parts: set[Callable[..., Any]] = set()
"""The Python functions that kernels can call."""


def kernel(function: Function) -> Function:
    """Compile on first call, without the GIL, and keep the result on disk."""
    return _compile(function, _OPTIONS | {"_nrt": True})


def lean_kernel(function: Function) -> Function:
    """A `kernel` that neither makes nor returns an array, and whose helpers make none.

    It counts no references, which is much of the time that compiling takes, and some of the running.
    """
    return _compile(function, _OPTIONS | {"_nrt": False})


def inline(function: Function) -> Function:
    """A small helper of kernels, merged into each caller so that it does not stop vectorisation."""
    return _part(function, _OPTIONS | {"forceinline": True})


def helper(function: Function) -> Function:
    """A part of a kernel, compiled with it and with no wrapper. Called from Python, it runs as Python."""
    return _part(function, _OPTIONS | {"forceinline": False})


def summing_helper(function: Function) -> Function:
    """A `helper` that may reorder additions, which a sum over cells needs in order to vectorise."""
    return _part(function, _SUMMING | {"forceinline": False})


def specialise(function: Function, choose: Callable[..., Function]) -> None:
    """Like `inline`, but kernels get the function that `choose` returns for the types of the arguments."""
    _parts.add(function)
    overload(function, jit_options=_OPTIONS | {"forceinline": True}, prefer_literal=True)(choose)


def cache_in(folder: Path) -> None:
    """Offer a folder for kernels defined from now on, in case the user's cache cannot be written."""
    _spare_folders.append(folder)
    cache_root.cache_clear()


class FirstCompile(event.Listener):  # type: ignore[misc]
    """Listens to numba's event "numba:compile", and acts once: when a kernel is not found in the cache."""

    def __init__(self, act: Callable[[], None]) -> None:
        self._act: Callable[[], None] | None = act

    def on_start(self, compiling: Any) -> None:
        if self._act and compiling.data["dispatcher"].py_func.__module__.startswith("packwatch."):
            act, self._act = self._act, None
            act()

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", FirstCompile(lambda: log.info("Compiling kernels. Later runs skip this.")))


def _part(function: Function, options: dict[str, Any]) -> Function:
    _parts.add(function)
    return cast(Function, register_jitable(**options)(function))


def _compile(function: Function, options: dict[str, Any]) -> Function:
    root = cache_root()
    if root is None:
        return cast(Function, numba.njit(function, **options))
    # numba notices a change to a kernel's own file but not to the helpers and constants it imports,
    # and would run stale code after an upgrade. So the folder is named after all of those.
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(root / _fingerprint(function.__module__))
    try:
        return cast(Function, numba.njit(function, cache=True, no_cfunc_wrapper=True, **options))
    finally:
        numba.config.CACHE_DIR = usual


@cache
def cache_root() -> Path | None:
    """The first folder for machine code that can be written."""
    chosen = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
    for folder in (*chosen, platformdirs.user_cache_path("packwatch") / "kernels", *_spare_folders):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    return None


@cache
def _fingerprint(module_name: str) -> str:
    """Of all that a module's kernels can be built from, and of no more, since compiling is slow.

    That is the text of each module that lends them code, and the value of each constant that such a
    module can see, wherever it was defined.
    """
    digest = hashlib.sha256()
    for name in sorted(_lenders(module_name, {__name__})):
        module = sys.modules[name]
        digest.update(Path(module.__file__ or "").read_bytes())
        for key, value in sorted(vars(module).items()):
            if not key.startswith("__"):
                digest.update(_constant(value))
    return digest.hexdigest()[:16]


def _lenders(module_name: str, found: set[str]) -> set[str]:
    """The module, and those of this package that it has taken whole, or taken compiled code from."""
    found.add(module_name)
    for value in list(vars(sys.modules[module_name]).values()):
        home = _home(value)
        if home.startswith("packwatch.") and home not in found:
            _lenders(home, found)
    return found


def _home(value: object) -> str:
    """The module of something that a kernel can call or look into. Of anything else, nothing."""
    if isinstance(value, ModuleType):
        return value.__name__
    is_part = isinstance(value, FunctionType) and value in _parts
    is_named_tuple = isinstance(value, type) and issubclass(value, tuple)
    return value.__module__ if is_part or is_named_tuple or numba.extending.is_jitted(value) else ""


def _constant(value: object) -> bytes:
    """What numba would freeze into a kernel that used this global."""
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape)).encode() + value.tobytes()
    if isinstance(value, tuple):
        return b"(%b)" % b"".join(map(_constant, value))
    is_plain = isinstance(value, int | float | complex | str | bytes | slice | np.generic | np.dtype)
    return f"{value!r},".encode() if is_plain else b""
