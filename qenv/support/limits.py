"""Limits on input, each well above real use. docs/limits.md lists them."""

import contextlib
import functools
import os
from pathlib import Path, PurePosixPath

CLASSES = 64
RESOURCES = 8
HORIZON = 1_000_000
SCHEDULE_CELLS = 10_000_000  # horizon × (classes + resources)
SERVERS = 1_000_000_000
GRID = 1_000_000_000  # capacity, counted in the largest unit that divides every need
DENOMINATOR = 1_000_000
SERVED_AT_ONCE = 1_000_000  # per class; it is the length of that class's action mask
JOBS = 1_000_000_000
ARRIVALS = 1_000_000  # per class and period
COST = 1e15
NAME_LENGTH = 200
EPISODES = 100_000_000
FILE_BYTES = 8 * 2**20
NESTING = 16
PERIOD = 10**15  # that a policy can be asked about in the long run
LOG_BYTES = 512 * 2**20  # after decompression
LOG_ROWS = 10_000_000
SWEEP_CELLS = 1_000_000
FLUID_CELLS = 200_000  # horizon × classes in the linear program

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def free_memory() -> float:
    """Bytes that this process may still take, as far as the system tells; infinite where it does not."""
    room = float("inf")
    try:
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        room = page * os.sysconf("SC_PHYS_PAGES")
        mapped, resident = (page * int(n) for n in Path("/proc/self/statm").read_text().split()[:2])
        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                room = min(room, cap - mapped)
        room = min(room, _cgroup_limit(_MEMBERSHIP, _CGROUPS) - resident)
    except (ImportError, OSError, ValueError):
        pass  # Each source is optional; what was read before it stands.
    return max(room, 0)


@functools.cache  # A model that is graded asks for the free memory at every decision.
def _cgroup_limit(membership: Path, root: Path) -> float:
    """The tightest memory limit on this process's cgroup and its ancestors. Slurm sets it on the job, above the task.

    A container can have its own cgroup at the root and still be told the host's path, so any folder may be missing.
    """
    files = [root / "memory.max"]
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = PurePosixPath(path.lstrip("/"))
            if not controllers:  # Version 2.
                files += [root / group / "memory.max" for group in (own, *own.parents)]
            elif "memory" in controllers.split(","):
                files += [root / controllers / group / "memory.limit_in_bytes" for group in (own, *own.parents)]
    limit = float("inf")
    for file in files:
        with contextlib.suppress(OSError, ValueError):  # Without a limit, it is missing or says "max".
            limit = min(limit, int(file.read_text()))
    return limit
