"""Limits on input, each well above real use. docs/limits.md lists them."""

import os
from pathlib import Path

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
SOLVER_BYTES = 8 * 2**30
SOLVER_SECONDS = 3600  # as the solver's own estimate counts them
FLUID_CELLS = 200_000  # horizon × classes in the linear program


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
        room = min(room, int(Path("/sys/fs/cgroup/memory.max").read_text()) - resident)
    except (ImportError, OSError, ValueError):
        pass  # Each source is optional; what was read before it stands.
    return max(room, 0)
