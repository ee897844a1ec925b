"""Telling the user how often a policy's search ran out of budget."""

import contextlib
import contextvars
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

from qenv.support.errors import ResultWarning


@dataclass(frozen=True)
class Shortfall:
    """Of ``decisions``, ``cut_short`` took the best packing found within the budget, not one proven best."""

    decisions: int = 0
    cut_short: int = 0
    worst_loss: float = 0.0  # None of them fell short of the rule's objective by more than this share.
    # In the units of the budget. Each thread remembers its own answers, so equal results can differ in this.
    effort: int = field(default=0, compare=False)

    def __add__(self, other: "Shortfall") -> "Shortfall":
        return Shortfall(
            decisions=self.decisions + other.decisions,
            cut_short=self.cut_short + other.cut_short,
            worst_loss=max(self.worst_loss, other.worst_loss),
            effort=self.effort + other.effort,
        )

    def __str__(self) -> str:
        return (
            f"the search for the best packing ran out of budget in {self.cut_short:,} of {self.decisions:,} "
            f"decisions. The packings taken fall short of the rule's own objective by {100 * self.worst_loss:.2g}% "
            "at most"
        )

    def about(self, policy: str) -> list[str]:
        """A warning for a study's result, or none if no search was cut short."""
        return [f"Under {policy}, {self}."] if self.cut_short else []


class Watch:
    def __init__(self) -> None:
        self.total, self.lock = Shortfall(), threading.Lock()


_watch: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)


def report(shortfall: Shortfall) -> None:
    """Add to what is being watched. If nothing is, warn at once about any search that was cut short."""
    if watch := _watch.get():
        with watch.lock:
            watch.total += shortfall
    elif shortfall.cut_short:
        warnings.warn(str(shortfall), ResultWarning, stacklevel=4)


@contextlib.contextmanager
def watching(pass_on: bool = True) -> Iterator[Watch]:
    """Add up the decisions made inside this block, and report them as one unless the caller will tell of them."""
    watch = Watch()
    token = _watch.set(watch)
    try:
        yield watch
    finally:
        _watch.reset(token)
    if pass_on:
        report(watch.total)
