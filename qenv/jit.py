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

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])
_PACKAGES = ("qenv", "baselines", "agents", "qbench")


def kernel(function: F) -> F:
    """Compile a function that allocates nothing, releases the GIL, and is cached on disk.

    Kernels run without Numba's reference counting, whose atomic updates on every slice and tuple would
    cost more than the arithmetic. Callers therefore supply all working arrays.
    """
    return _compile(function, nogil=True)


def helper(function: F) -> F:
    """A kernel that only other kernels call. It compiles faster, since Python needs no way in."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: F) -> F:
    """A helper on a path so hot that passing its tuples shows. Each use is compiled again, so keep these few."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


def _compile(function: F, **options: Any) -> F:
    options |= {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    config: Any = numba.config
    before = config.CACHE_DIR
    try:
        # Numba notices edits to a kernel's own file only, so the folder's name covers what it calls.
        home = Path(before or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        config.CACHE_DIR = str(home / "resource-queue" / _fingerprint(function.__module__))
        compiled: Any = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # Nowhere to write: compile in each process.
        compiled = numba.njit(**options)(function)
    finally:
        config.CACHE_DIR = before
    # Numba would compile a fresh copy for every constant that another kernel passes.
    typed = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: typed(tuple(map(numba.types.unliteral, args)), kws)
    return compiled


@functools.cache
def _fingerprint(name: str) -> str:
    """A hash of a module's source, and of the modules that its kernels and tuple types come from."""
    module = sys.modules[name]
    sources = {
        getattr(value, "py_func", value).__module__
        for value in vars(module).values()
        if hasattr(value, "py_func") or (inspect.isclass(value) and issubclass(value, tuple))
    }
    digest = hashlib.sha256(Path(inspect.getfile(module)).read_bytes() + Path(__file__).read_bytes())
    for source in sorted(sources - {name}):
        if source.split(".")[0] in _PACKAGES:
            digest.update(_fingerprint(source).encode())
    return digest.hexdigest()[:16]


_entry_points: dict[object, Callable[..., Any]] = {}


def bound(function: Any, *example: object) -> Callable[..., Any]:
    """A kernel without its per-call type dispatch. It must always get arguments typed like ``example``."""
    if function not in _entry_points:
        _entry_points[function] = function.compile(tuple(map(numba.typeof, example)))
    return _entry_points[function]


@contextlib.contextmanager
def on_first_compile(notify: Callable[[], object]) -> Iterator[None]:
    """Call ``notify`` once if a kernel inside this block is not in the cache."""

    class Listener(event.Listener):
        told = False

        def on_start(self, _: object) -> None:
            if not self.told:
                self.told = True
                notify()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
