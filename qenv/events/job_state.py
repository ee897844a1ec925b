"""What a job-level policy is, and what it is shown."""

from typing import Any, NamedTuple, Protocol

from qenv.scenario.model import Floats, Ints


class WaitingJobs(NamedTuple):
    """One row per job, oldest first."""

    need: Floats  # (job, resource), in servers
    request: Floats  # the seconds that were asked for, or NaN
    waited: Floats  # seconds since it arrived
    job_class: Ints  # its class's position in the scenario
    user: Ints  # a number for its owner, or −1 if that is not known


class RunningJobs(NamedTuple):
    """As `WaitingJobs`, with the seconds since each started."""

    need: Floats
    request: Floats
    elapsed: Floats
    job_class: Ints
    user: Ints


class JobState(NamedTuple):
    """The system when a job-level policy is asked. It holds no duration, and nothing else from the future.

    Attributes:
        now: Seconds from the start of period 0. In a scenario without a ``period``, a period counts as a second.
        free: The servers not in use, per resource.
        capacity: The servers of the present shift, per resource.
        waiting: Arrays ``need``, ``request``, ``waited``, ``job_class`` and ``user``, oldest job first.
        running: The same, with ``elapsed`` in place of ``waited``.
    """

    now: float
    free: Floats
    capacity: Floats
    waiting: WaitingJobs
    running: RunningJobs


class JobPolicy(Protocol):
    """Any object with this method is a job-level policy."""

    def start(self, state: JobState) -> Any:
        """The positions in ``state.waiting`` of the jobs to start. It is asked after each event at which one fits."""
        ...
