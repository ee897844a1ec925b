"""Every row that is not a job, under its reason."""

from collections import Counter
from dataclasses import dataclass, field

import pandas as pd

NEVER_STARTED = "never started"
NO_END = "no end, and not in service"
STEP = "a step of another job"
REPEAT = "a repeat of another job"
PART = "a part of another job"
EVENT = "another event of a job"
HEADER = "a repeated header"
NOT_WHERE = "not chosen by --where"
NOT_WHEN = "outside --from and --to"
_NOT_JOBS = {STEP, REPEAT, PART, EVENT, HEADER, NOT_WHERE, NOT_WHEN}  # With these, no job that was wanted is lost.
_NOTABLE = 0.02
_EFFECTS = {
    NEVER_STARTED: "So demand is understated.",
    NO_END: "If they are in service, give --unfinished keep.",
}


@dataclass
class Ledger:
    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, int] = field(default_factory=dict)  # a row for each reason, where one is known

    def add(self, rows: pd.Index, reason: str) -> None:
        if len(rows):
            self.counts[reason] += len(rows)
            self.examples.setdefault(reason, int(rows.min()))

    def copy(self) -> "Ledger":
        return Ledger(self.counts.copy(), self.examples.copy())

    def warnings(self, kept: int) -> list[str]:
        """Losses count as a share of the jobs, so that many steps or filtered rows cannot hide them."""
        lost = {reason: count for reason, count in self.counts.items() if reason not in _NOT_JOBS}
        jobs, rows = kept + sum(lost.values()), kept + self.counts.total()
        found, small = [], dict(self.counts)
        for reason, count in self.counts.items():
            share, example = count / (jobs if reason in lost else rows), self.examples.get(reason)
            if share > _NOTABLE:
                del small[reason]
                which = f"({reason})" + (f", such as row {example}" if example else "")
                effect = _EFFECTS.get(reason, "The results leave them out.")
                found.append(
                    f"{share:.0%} of the jobs were skipped {which}. {effect}"
                    if reason in lost
                    else f"{share:.0%} of the rows were skipped {which}."
                )
        share = sum(count / (jobs if reason in lost else rows) for reason, count in small.items())
        if share > _NOTABLE:
            found.append(f"Smaller losses add up to {share:.0%} ({'; '.join(small)}).")
        return found
