"""Names that the rules and the replay engine import from here."""

import functools

from qenv.support.diagnostics import Shortfall, collect, report

__all__ = ["Shortfall", "report", "watching"]
watching = functools.partial(collect, forward=True)
