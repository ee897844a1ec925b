"""Running cells on Dask."""

import contextlib
import functools
import itertools
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import threadpoolctl

import qenv
from qbench.studies.sweep.cells import Row, Work, failure, run_cell, versions
from qbench.support.progress import Progress
from qenv.support.errors import MissingExtraError

_LOOPBACK = "127.0.0.1"


def _on_one_core(cell: Work, release: str) -> Row:
    """Dask decides how many cells run at once, so each keeps to one thread."""
    if (own := versions(False)["release"]) != release:
        return failure(qenv.InputError(f"a worker has resource-queue {own}, not {release}"))
    _limit_threads("torch" in sys.modules)
    return run_cell(cell)


@functools.cache
def _limit_threads(has_torch: bool) -> None:
    qenv.set_threads(1)
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    threadpoolctl.threadpool_limits(1)
    if has_torch:
        sys.modules["torch"].set_num_threads(1)


@contextlib.contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    try:
        import distributed
        from dask.system import CPU_COUNT
    except ImportError:
        raise MissingExtraError("A sweep on workers", "cluster") from None
    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if workers:
            # The scheduler and the workers each serve HTTP even without a dashboard, so those are pinned too.
            cluster = distributed.LocalCluster(
                n_workers=min(workers, CPU_COUNT),
                threads_per_worker=1,
                host=_LOOPBACK,
                memory_limit=0,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(cluster)
        try:
            client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise qenv.InputError(f"--scheduler {scheduler}: cannot reach a Dask scheduler there ({error})") from None
        yield stack.enter_context(client)


def run_cells(
    cells: Sequence[Work], workers: int | None, scheduler: str | None, progress: Progress
) -> Iterator[tuple[Work, Row]]:
    """Results as they come. Dask reruns the cells of a worker that dies."""
    progress("Connecting to workers", None)
    with _client(workers, scheduler) as client:
        from distributed import as_completed

        waiting = iter(cells)
        release = versions(False)["release"]
        running: dict[Any, Work] = {}
        finished = as_completed(loop=client.loop)

        def top_up() -> None:
            """Only a window of cells is submitted, which keeps memory flat however long the plan is."""
            window = max(64, 4 * sum(client.nthreads().values()))
            batch = list(itertools.islice(waiting, max(2 * window - len(running), 0)))
            futures = client.map(_on_one_core, batch, release=release, pure=False) if batch else []
            running.update(zip(futures, batch, strict=True))
            finished.update(futures)

        top_up()
        for count, future in enumerate(finished, 1):
            if future.cancelled():
                raise qenv.InputError("the connection to the Dask scheduler was lost. Run again to continue")
            try:
                row = future.result()
            except Exception as error:  # Such as a cell that killed every worker that tried it.
                row = failure(error)
            yield running.pop(future), row
            if count % 32 == 0:
                top_up()
