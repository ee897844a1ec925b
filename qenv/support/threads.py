"""Running kernels on every core.

These are plain Python threads over kernels that release the GIL. Numba's own pools either abort after a
``fork`` (OpenMP) or when two threads call them (workqueue).
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from qenv.support.numba_internals import thread_setting

T = TypeVar("T")
_limit: int | None = None
_sharers = contextvars.ContextVar("sharers", default=1)


def set_threads(count: int | None) -> None:
    """Limit the threads that the simulator and the solver use. Results do not depend on it.

    Args:
        count: The most threads. None restores the default: ``NUMBA_NUM_THREADS``, or else every core.

    Example:
        >>> qenv.set_threads(1)
        >>> qenv.set_threads(None)
    """
    from qenv.support.validation import at, whole

    global _limit
    _limit = None if count is None else at("threads", whole(1, 1024), count)


def thread_count() -> int:
    return _limit or thread_setting()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1024, thread_name_prefix="qenv")  # Threads start only when needed.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits the pool but not its threads.


@contextlib.contextmanager
def sharing_threads(parts: int) -> Iterator[None]:
    """For work that is itself one of several parts: inside this block, `in_parallel` keeps to its share of threads."""
    token = _sharers.set(parts * _sharers.get())
    try:
        yield
    finally:
        _sharers.reset(token)


def in_parallel(work: Callable[[int, int], T], most: float) -> list[T]:
    """Call ``work(part, parts)`` on up to ``most`` threads, and return the results in order."""
    parts = max(1, int(min(most, thread_count() // _sharers.get())))
    others = [_pool().submit(contextvars.copy_context().run, work, part, parts) for part in range(1, parts)]
    try:
        first = work(0, parts)
    except Exception:
        wait(others)
        raise
    return [first, *(other.result() for other in others)]
