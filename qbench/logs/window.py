"""Where a log is complete. An export of a span of time also lists the older jobs that were still there when it began.

Those are no sample of demand: they are few, and long. None of them can have ended before the span, so the log is
complete from its first end at the latest.
"""

import numpy as np
import pandas as pd
from scipy.special import pdtr

from qbench.logs import selection
from qbench.logs.ledger import EARLY
from qbench.logs.log import Log
from qbench.logs.options import pasted
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.units import DAY, WEEK, spelled

_FEWEST = 10  # later jobs, to show the usual rate
_NOTABLE = 0.01  # of the log's length
_SUSPECT = 0.05  # the same, where it is a guess
_LULL = 4 * DAY  # A log may simply begin before a long weekend.


def trim(log: Log, arrivals: pd.Series, ends: pd.Series | None, is_slurm: bool) -> None:
    """sacct always exports so, and its older jobs are dropped. Of other logs it is a guess, which gets a warning.

    ``arrivals`` and ``ends`` are as the file has them, for skipped rows too.
    """
    jobs = log.jobs[~log.jobs["unfinished"]]
    ended = jobs["arrival"] + jobs["wait"].fillna(0) + jobs["duration"]
    if ends is not None:  # A duration leaves out suspensions.
        ended = np.fmax(ended, ends[jobs.index])
    known = log.local_arrivals
    start = _complete_from(known.to_numpy(), ended.min()) if len(jobs) else None
    if start is None:
        return
    older = known[(known < start) & (known >= selection.bounds(log)[0])]
    length = known.max() - older.min()
    if not start - older.min() > (_NOTABLE * length if is_slurm else max(_SUSPECT * length, _LULL)):
        return
    since = selection.written(log, start)
    count = f"{len(older):,} over {spelled(start - older.min())}"
    if is_slurm and log.options.from_ is None:
        selection.keep_between(log, arrivals, start, np.inf, EARLY)
        undo = pasted("from_", selection.written(log, older.min() // DAY * DAY))
        log.notes.append(
            f"The log is complete from {since}, and was read from there. sacct --starttime also lists older jobs that "
            f"had not ended, here {count}, which would dilute the demand. To keep them, give {undo}."
        )
    else:
        text = (
            f"The log seems complete only from {since}. Earlier jobs are few ({count}), and none had ended by then. "
            f"If the export left out those that had, demand is diluted: give {pasted('from_', since)}."
        )
        log.contradictions += (Diagnostic("incomplete-start", Severity.WARNING, text),)


def _complete_from(arrivals: np.ndarray, first_end: float) -> float | None:
    """None unless jobs arrive far more slowly before the first end than after it."""
    first = arrivals.min()
    last = arrivals.max()
    span = min(max(first_end - first, WEEK), last - first_end)
    later = ((arrivals > first_end) & (arrivals <= first_end + span)).sum()
    if later < _FEWEST:
        return None

    def is_sparse(since: float, until: float, share: float) -> bool:
        count = ((arrivals >= since) & (arrivals < until)).sum()
        expected = later / span * (until - since)
        return bool(count < share * expected and pdtr(count, expected) < 1e-3)

    midnight = first_end // DAY * DAY  # Most exports begin at one.
    start = float(np.floor(first_end) if is_sparse(midnight, first_end, 1) else midnight)
    return start if first < start and is_sparse(first, start, 0.5) else None
