"""What becomes of a vector of counts in one period, as sparse matrices, and applying them along some axes of a grid."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from baselines.exact.space import find_rows, strides_of
from baselines.exact.vectors import mix
from qenv.periods.feasibility import configurations, count_fitting
from qenv.scenario.grid import reaches
from qenv.scenario.model import SERVED, WAITING, Floats, Ints, Model
from qenv.support.jit import kernel
from qenv.support.threads import in_parallel

MAX_CONFIGURATIONS = 20_000
NEGLIGIBLE = 1e-19  # A chance that a double cannot add to 1, even a thousand times over.
_TILE = 32
_PER_THREAD = 2e6  # Multiplications. For fewer, waking a thread costs more than it saves.


class Matrix(NamedTuple):
    """Compressed rows: row i has the entries ``starts[i]:starts[i + 1]``."""

    starts: Ints
    columns: Ints
    weights: Floats


def compressed(sparse: Any) -> Matrix:
    rows = sparse.tocsr()
    return Matrix(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data.astype(float))


def transitions(states: Ints, survival: Floats) -> Any:
    """The chance of going from each vector of counts to each other, when jobs move independently.

    A state's row is the row of the state with one job less, convolved with that job's own fate. A job that would
    lead outside the states is lost. The states are sorted, and hold every vector below one of them.
    """
    from scipy import sparse

    size = len(states)
    eye = np.eye(states.shape[1], dtype=np.int64)
    ups = []
    for step in eye:
        target = find_rows(states, states + step)
        target = np.where(target >= 0, target, np.arange(size))
        ups.append(sparse.csr_array((np.ones(size), (np.arange(size), target)), shape=(size, size)))
    same = sparse.eye_array(size, format="csr")
    fates = [
        sum((p * up for p, up in zip(row, ups, strict=True) if p), start=max(1 - row.sum(), 0) * same)
        for row in survival
    ]
    totals = states.sum(axis=1)
    first = (states > 0).argmax(axis=1)
    layers = [sparse.csr_array(([1.0], ([0], [0])), shape=(1, size))]
    place = np.zeros(size, dtype=np.int64)
    parent = find_rows(states, np.maximum(states - eye[first], 0))
    offsets = [0]
    for total in range(1, totals.max() + 1):
        members = [np.flatnonzero((totals == total) & (first == k)) for k in range(len(eye))]
        parts = [layers[-1][place[parent[m]]] @ fate for m, fate in zip(members, fates, strict=True) if len(m)]
        layer = sparse.vstack(parts, format="csr")
        layer.data[layer.data < NEGLIGIBLE] = 0
        layer.eliminate_zeros()
        offsets.append(offsets[-1] + layers[-1].shape[0])
        layers.append(layer)
        place[np.concatenate(members)] = np.arange(layer.shape[0])
    return sparse.vstack(layers, format="csr")[place + np.array(offsets)[totals]]


def in_service(model: Model, most_jobs: int) -> Ints | None:
    """Every vector of jobs in service: what fits, and what class changes can turn that into. None if too many."""
    peak = model.capacity.max(axis=0)
    eye = np.eye(model.n_classes, dtype=np.int64)
    found = configurations(model.need, peak, np.minimum(model.max_served, most_jobs), MAX_CONFIGURATIONS)
    changes = [eye[j] - eye[k] for k, j in np.argwhere(model.change[SERVED])]
    if changes and found is not None:
        known = set(map(tuple, found.tolist()))
        fresh = found
        while len(fresh):
            parts = [fresh + step for step in (*changes, *-eye)]
            if not model.preemptive:  # An over-committed resource does not stop jobs that need none of it.
                fits = count_fitting(model, np.maximum(peak - fresh @ model.need, 0)) > 0
                parts += [fresh[fits[:, k] & (fresh.sum(axis=1) < most_jobs)] + eye[k] for k in range(len(eye))]
            grown = np.vstack(parts)
            new = set(map(tuple, grown[(grown >= 0).all(axis=1)].tolist())) - known
            known |= new
            if len(known) > MAX_CONFIGURATIONS:
                return None
            fresh = np.array(list(new), dtype=np.int64)
        found = np.array(sorted(known), dtype=np.int64)
    return found if found is not None and np.prod(found.max(axis=0) + 2.0) <= 2**62 else None


def service_factors(model: Model, allocations: Ints, order: Sequence[int]) -> list[Any]:
    """Matrices over the allocations whose product is one period of service: one per class, unless classes change."""
    from scipy import sparse

    if model.change[SERVED].any():
        return [transitions(allocations, model.survival(SERVED))]
    factors = []
    for k in order:
        counts = np.arange(allocations[:, k].max() + 1)[:, None]
        staying = transitions(counts, np.array([[1 - model.service[k]]]))[allocations[:, k]].tocoo()
        after = allocations[staying.row]
        after[:, k] = staying.col
        places = (staying.row, find_rows(allocations, after))
        factors.append(sparse.csr_array((staying.data, places), shape=(len(allocations),) * 2))
    return factors


def waiting_moves(model: Model) -> list[tuple[tuple[int, ...], Floats]]:
    """(classes, one job's fate among them), for abandonment and then for class changes."""
    moves: list[tuple[tuple[int, ...], Floats]]
    moves = [((int(k),), np.array([[1 - model.abandonment[k]]])) for k in np.flatnonzero(model.abandonment)]
    linked = model.change[WAITING] > 0
    for group in sorted({tuple(np.flatnonzero(row).tolist()) for row in reaches(linked | linked.T)}):
        if len(group) > 1:
            changes = model.change[WAITING][np.ix_(group, group)]
            moves.append((group, changes + np.diag(np.maximum(1 - changes.sum(axis=1), 0))))
    return moves


def entries_per_row(fate: Floats, most: Sequence[int]) -> float:
    """About how many outcomes of a typical vector up to ``most`` are not negligible."""
    widths = []
    for j in range(len(fate)):
        variance = float(np.dot(most, fate[:, j] * (1 - fate[:, j]))) / 2
        widths.append(min(most[j] / 2 + 1 if len(fate) == 1 else most[j] + 1, 8 + 13 * math.sqrt(variance)))
    return float(np.prod(widths if len(widths) == 1 else sorted(widths)[:-1]))  # A change keeps the total.


def counts_up_to(most: Sequence[int], total: int) -> Ints:
    """Every vector up to ``most`` whose sum is at most ``total``, sorted."""
    states = configurations(np.ones((len(most), 1), dtype=np.int64), np.array([total]), np.array(most), 2**62)
    assert states is not None
    return states


def offsets(shape: Sequence[int], axes: Sequence[int]) -> Ints:
    """Where the points of a grid lie that are 0 on every other axis."""
    found = np.zeros(1, dtype=np.int64)
    strides = strides_of(tuple(shape))
    for axis in axes:
        found = np.add.outer(found, strides[axis] * np.arange(shape[axis])).ravel()
    return found


def transform(grid: Floats, cells: Ints, others: Ints, matrix: Matrix, constants: Floats) -> None:
    """In place, for each o in ``others``:  grid[o + cells] = constants + matrix @ grid[o + cells]."""
    tiles = math.ceil(len(others) / _TILE)

    def work(part: int, parts: int) -> None:
        mine = others[tiles * part // parts * _TILE : tiles * (part + 1) // parts * _TILE]
        _transform(grid, cells, mine, matrix, constants, np.zeros((len(cells) + 1) * _TILE))

    in_parallel(work, min(tiles, len(others) * (len(matrix.weights) + 10 * len(cells)) / _PER_THREAD))


@kernel
def _transform(grid: Floats, cells: Ints, others: Ints, matrix: Matrix, constants: Floats, tile: Floats) -> None:
    """A tile of ``others`` is copied side by side, so that the sums are vectors whatever the axes are."""
    result = len(cells) * _TILE
    for first in range(0, len(others), _TILE):
        places = others[first : first + _TILE]
        width = -(-len(places) // 8) * 8
        for row in range(len(cells)):
            source = grid[cells[row] :]
            target = tile[row * _TILE :]
            for i in range(len(places)):
                target[i] = source[np.uint64(places[i])]
        for row in range(len(cells)):
            lo, hi = matrix.starts[row], matrix.starts[row + 1]
            mix(tile, result, width, tile, 0, _TILE, matrix.weights, matrix.columns, lo, hi, constants[row])
            source = tile[result:]
            target = grid[cells[row] :]
            for i in range(len(places)):
                target[np.uint64(places[i])] = source[i]
