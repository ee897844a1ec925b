"""A log as a table of cells, with what its format says about them."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from qbench.logs.cells import as_text
from qbench.logs.ledger import Ledger
from qbench.logs.names import key
from qenv import InputError
from qenv.support.errors import choices, quoted

UNKNOWN, NEVER_RAN, RUNNING, ENDED = range(4)


@dataclass
class RawLog:
    table: pd.DataFrame  # Its index is each row's number in the file.
    kind: str
    delimiter: str = ""
    ledger: Ledger = field(default_factory=Ledger)
    roles: dict[str, str] = field(default_factory=dict)  # the columns that the format has for them
    status: pd.Series | None = None  # per row, if the format tells
    is_slurm: bool = False
    servers: int | None = None
    capacity_field: str = ""  # of the header, which states the servers
    clock: float = 0.0  # Add this to the file's times to get local time since 1970.
    clock_shift: pd.Series | None = None  # and this per row, where summer time moves the clock
    unusable: dict[str, pd.Index] = field(default_factory=dict)  # rows by reason, to drop once their dates are read
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.table.columns]

    def drop(self, which: "pd.Series | np.ndarray", reason: str) -> None:
        if which.any():
            self.ledger.add(self.table.index[which], reason)
            self.table = self.table[~which]

    def part(self, rows: pd.Index) -> "RawLog":
        """These rows, to try readings on without a trace."""
        return replace(self, table=self.table.loc[rows], notes=[])

    def first_of(self, *keys: str) -> str | None:
        """The name of the first of these columns that the table has, however it is spelled."""
        return next((name for wanted in keys for name in self.names if key(name) == wanted), None)

    def cells(self, name: str) -> pd.Series:
        return self.table.iloc[:, self.names.index(name)]

    def text(self, name: str) -> pd.Series:
        return as_text(self.cells(name))

    def put(self, name: str, cells: pd.Series) -> None:
        """Replace a column, or add it."""
        self.table = self.table.copy(deep=False)
        if name in self.names:
            self.table.isetitem(self.names.index(name), cells)
        else:
            self.table[name] = cells

    def places(self, given: str) -> list[int]:
        """Of the columns that the user may mean."""
        exact = [i for i, name in enumerate(self.names) if name == given]
        return exact or [i for i, name in enumerate(self.names) if key(name) == key(given)]

    def named(self, given: str, option: str) -> str:
        if not (places := self.places(given)):
            raise InputError(f"{option} {quoted(given)}: there is no such column. {choices(given, self.names)}")
        return self.names[places[0]]
