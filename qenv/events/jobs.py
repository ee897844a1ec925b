"""Single jobs, and what became of them."""

from typing import NamedTuple

from qenv.scenario.model import Floats, Ints


class Jobs(NamedTuple):
    arrival: Floats  # sorted, in seconds from the start of period 0
    duration: Floats
    kind: Ints  # the class
    need: Floats  # (job, resource), in servers
    request: Floats | None = None  # the time that was asked for, or NaN
    user: Ints | None = None  # the owner's number, or −1
    limit: Floats | None = None  # the request, or for a job without one the site's longest. None if all have one
    patience: Floats | None = None  # the waiting after which it abandons

    @property
    def needs_differ(self) -> bool:
        return bool((self.need != self.need[0]).any())

    @property
    def has_requests(self) -> bool:
        return self.request is not None and bool((self.request > 0).any())

    def part(self, which: slice | Ints) -> "Jobs":
        return Jobs._make(None if column is None else column[which] for column in self)

    def place_at(self, share: float) -> int:
        """How many jobs make up this share of them."""
        return int(share * len(self.kind) + 1e-6)


class Schedule(NamedTuple):
    """Per job, in seconds. Start and end are NaN where the policy never got that far."""

    start: Floats
    end: Floats
    wait: Floats  # all time present but not served, until the replay stopped
    served: Floats
