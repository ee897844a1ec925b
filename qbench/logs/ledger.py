"""Every row that is not a job, under its reason."""

from collections import Counter
from dataclasses import dataclass, field

import pandas as pd

NEVER_STARTED = "never started"
NO_END = "no end, and not in service"
NO_NEED = "no need given"
NEEDLESS = "needs no server"
RUNAWAY = "still running far past its time limit"
SWALLOWED = "inside one cell, between stray quotes"
STEP = "a step of another job"
REPEAT = "a repeat of another job"
PART = "a part of another job"
EVENT = "another event of a job"
HEADER = "a repeated header"
NOT_WHERE = "not chosen by --where"
NOT_WHEN = "outside --from and --to"
EARLY = "before the log is complete"
_UNWANTED = {NOT_WHERE, NOT_WHEN, EARLY}
_NOT_JOBS = {STEP, REPEAT, PART, EVENT, HEADER, *_UNWANTED}  # With these, no job that was wanted is lost.
_NOTABLE = 0.02
REMEDIES = {
    NO_END: "If they are in service, give --unfinished keep",
    RUNAWAY: "Slurm would have stopped them, so it has lost their ends. If they do run, give --unfinished keep",
    SWALLOWED: "Remove the quotes",
    NOT_WHEN: "To lift those, give --from none --to none",
}
_EFFECTS = {NEVER_STARTED: "So demand is understated", **REMEDIES}


@dataclass
class Ledger:
    rows: dict[str, pd.Index] = field(default_factory=dict)  # by reason

    @property
    def counts(self) -> Counter[str]:
        return Counter({reason: len(rows) for reason, rows in self.rows.items()})

    def add(self, rows: pd.Index, reason: str) -> None:
        if len(rows):
            self.rows[reason] = self.rows[reason].append(rows) if reason in self.rows else rows

    def excuse(self, rows: pd.Index, reason: str) -> None:
        """These rows were not wanted, so those of them that were lost count under ``reason`` from now on."""
        for old in [old for old in self.rows if old not in {*_NOT_JOBS, SWALLOWED}]:
            moved = self.rows[old].isin(rows)
            self.add(self.rows[old][moved], reason)
            self.rows[old] = self.rows[old][~moved]
        self.rows = {reason: rows for reason, rows in self.rows.items() if len(rows)}

    def copy(self) -> "Ledger":
        return Ledger(self.rows.copy())

    def warnings(self, kept: int) -> list[str]:
        """Losses count as a share of the jobs, so that many steps or filtered rows cannot hide them."""
        lost = {reason: count for reason, count in self.counts.items() if reason not in _NOT_JOBS}
        jobs = kept + sum(lost.values())
        rows = kept + self.counts.total()
        found = []
        small = dict(self.counts)
        for reason, count in self.counts.items():
            share = count / (jobs if reason in lost else rows)
            if share > _NOTABLE or reason == SWALLOWED:
                del small[reason]
                which = f"({reason}), such as row {self.rows[reason].min()}"
                effect = _EFFECTS.get(reason, "The results leave them out")
                amount = f"{share:.0%}" if share > _NOTABLE else f"{count:,}"
                found.append(
                    f"{amount} of the jobs were skipped {which}. {effect}."
                    if reason in lost
                    else f"{amount} of the rows were skipped {which}."
                )
        small = {reason: count for reason, count in small.items() if reason not in _UNWANTED}
        share = sum(count / (jobs if reason in lost else rows) for reason, count in small.items())
        if share > _NOTABLE:
            found.append(f"Smaller losses add up to {share:.0%} ({'; '.join(small)}).")
        return found
