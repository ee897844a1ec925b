"""Reasons to doubt a result, as data, and the one place that collects them.

Low-level code has two ways to speak up. It issues a `ResultWarning`, as a user's own policy may too, or it calls
`report` with its count of truncated searches. Inside `collect`, both become diagnostics. Outside, they are warnings.
"""

import contextlib
import contextvars
import enum
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from qenv.support.errors import ResultWarning


class Severity(enum.IntEnum):
    """A page's main caveat is the first of the most severe diagnostics."""

    NOTE = 0  # worth knowing, and never the main caveat
    CAUTION = 1  # a general limit of the method
    WARNING = 2  # The figures may be off.
    CRITICAL = 3  # The conclusion may be wrong.


@dataclass(frozen=True)
class Diagnostic:
    code: str  # what kind it is, for programs
    severity: Severity
    text: str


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


class Collector:
    """What was warned of and reported inside one `collect` block."""

    def __init__(self, on_warning: Callable[[str], object]) -> None:
        self.shortfall = Shortfall()
        self._texts: list[str] = []
        self._on_warning = on_warning
        self._lock = threading.Lock()

    def about(self, policy: str) -> list[Diagnostic]:
        """All of it, as sentences that name the policy."""
        found = [("policy-warning", text) for text in self._texts]
        if self.shortfall.cut_short:
            found.append(("search-truncated", str(self.shortfall)))
        return [
            Diagnostic(
                code, Severity.WARNING, f"{text}." if text.startswith(f"{policy} ") else f"Under {policy}, {text}."
            )
            for code, text in found
        ]

    def _add_warning(self, text: str) -> None:
        if text not in self._texts:
            self._texts.append(text)
            self._on_warning(text)

    def _add_shortfall(self, shortfall: Shortfall) -> None:
        with self._lock:
            self.shortfall += shortfall


# The innermost collector of each kind. Blocks on different threads each hear only their own.
_takes_warnings: contextvars.ContextVar[Collector | None] = contextvars.ContextVar("warnings", default=None)
_takes_shortfalls: contextvars.ContextVar[Collector | None] = contextvars.ContextVar("shortfalls", default=None)


@contextlib.contextmanager
def collect(*, forward: bool = False, on_warning: Callable[[str], object] = lambda text: None) -> Iterator[Collector]:
    """Gather the warnings and reports inside this block, in place of showing them.

    With ``forward``, warnings pass through, and the reports go on as one when the block ends.
    ``on_warning`` gets the text of each distinct warning at once, and that of the reports at the end.
    """
    collector = Collector(on_warning)
    with contextlib.ExitStack() as stack:
        stack.callback(_takes_shortfalls.reset, _takes_shortfalls.set(collector))
        if not forward:
            stack.callback(_takes_warnings.reset, _takes_warnings.set(collector))
            stack.enter_context(_WARNING_HOOK)
        yield collector
    if forward:
        report(collector.shortfall)
    elif collector.shortfall.cut_short:
        on_warning(str(collector.shortfall))


def report(shortfall: Shortfall) -> None:
    """Add to the innermost `collect` block. Outside any, warn at once about a search that was cut short."""
    if collector := _takes_shortfalls.get():
        collector._add_shortfall(shortfall)
    elif shortfall.cut_short:
        warnings.warn(str(shortfall), ResultWarning, stacklevel=4)


class _WarningHook:
    """Python's settings for warnings are shared by all threads: the first in saves them, and the last out restores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._blocks = 0
        self._saved = contextlib.ExitStack()
        self._usual = warnings.showwarning

    def __enter__(self) -> None:
        with self._lock:
            if self._blocks == 0:
                self._saved.enter_context(warnings.catch_warnings())
                self._usual = warnings.showwarning
            self._blocks += 1
            warnings.showwarning = self._show
            warnings.simplefilter("always", ResultWarning)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks -= 1
            if self._blocks == 0:
                self._saved.close()

    def _show(self, message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, ResultWarning) and (collector := _takes_warnings.get()):
            collector._add_warning(str(message))
        else:
            self._usual(message, category, *place, **more)


_WARNING_HOOK = _WarningHook()
