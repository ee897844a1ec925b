"""Compiling and caching kernels."""

import contextlib
import functools
import hashlib
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from qenv.support import numba_internals

F = TypeVar("F", bound=Callable[..., Any])
_PACKAGES = ("qenv", "baselines", "agents", "qbench")


def kernel(function: F) -> F:
    """Compile a function that allocates nothing, releases the GIL, and is cached on disk.

    Kernels run without Numba's reference counting, whose atomic updates on every slice and tuple would
    cost more than the arithmetic. Callers therefore supply all working arrays.
    """
    if not numba_internals.COMPILING:
        return _interpreted(function)
    return numba_internals.kernel_dispatcher(function, _cache_folder(function))


def helper(function: F) -> F:
    """A function that only compiled code calls. It is optimised and cached as part of each kernel that reaches it."""
    return _helper(function)


def inlined(function: F) -> F:
    """A helper on a path so hot that passing its tuples shows. Each use is compiled again, so keep these few."""
    return _helper(function, inline=True)


def allocating(function: F) -> F:
    """A helper that makes its own working arrays. Each array that callers pass down adds to their compile time."""
    return _helper(function, allocates=True)


def _helper(function: F, inline: bool = False, allocates: bool = False) -> F:
    if not numba_internals.COMPILING:
        return function
    return numba_internals.helper_dispatcher(function, inline=inline, allocates=allocates)


def _interpreted(function: Callable[..., Any]) -> Any:
    """Under ``NUMBA_DISABLE_JIT``: like compiled code, let hashes wrap silently and return Python's numbers."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"):
            return _unboxed(function(*args, **kwargs))

    return run


def _unboxed(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_unboxed, value))
    return value.item() if isinstance(value, np.generic) else value


def _cache_folder(function: Callable[..., Any]) -> Path | None:
    """Numba notices edits to a kernel's own file only, so the folder's name covers what it calls."""
    try:
        home = numba_internals.cache_setting() or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        return Path(home) / "resource-queue" / _fingerprint(function.__module__)
    except (RuntimeError, OSError):  # There is no home folder, or no source to read.
        return None


@functools.cache
def _fingerprint(name: str) -> str:
    """A hash of a module's source, and of the modules that its kernels, intrinsics and tuple types come from."""
    module = sys.modules[name]
    sources = {value.__module__ for value in vars(module).values() if _shapes_kernels(value)}
    digest = hashlib.sha256(repr(numba_internals.IN_USE).encode())
    for path in (inspect.getfile(module), __file__, numba_internals.__file__):
        digest.update(Path(path).read_bytes())
    for source in sorted(sources - {name}):
        if source.split(".")[0] in _PACKAGES:
            digest.update(_fingerprint(source).encode())
    return digest.hexdigest()[:16]


def _shapes_kernels(value: object) -> bool:
    is_tuple_type = inspect.isclass(value) and issubclass(value, tuple)
    return is_tuple_type or hasattr(value, "py_func") or hasattr(value, "__wrapped__")  # The last: an intrinsic.


_entry_points: dict[object, Callable[..., Any]] = {}


def bound(function: Any, *example: object) -> Callable[..., Any]:
    """A kernel without its per-call type dispatch. It must always get arguments typed like ``example``."""
    if function not in _entry_points:
        _entry_points[function] = numba_internals.entry_point(function, example)
    return _entry_points[function]


@contextlib.contextmanager
def on_first_compile(notify: Callable[[], object]) -> Iterator[None]:
    """Call ``notify`` once if a kernel inside this block is not in the cache."""
    told = False

    def tell_once() -> None:
        nonlocal told
        if not told:
            told = True
            notify()

    with numba_internals.watching_compiles(tell_once):
        yield
