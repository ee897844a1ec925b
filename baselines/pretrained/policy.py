"""``pretrained``: features → the shared network → logits → the best packing."""

import functools
import math
import threading
import warnings
from typing import Any

import numpy as np
import threadpoolctl

from baselines.choice import GREEDY, choose
from baselines.pretrained.features import Features
from baselines.pretrained.limits import exceeded_limits
from baselines.pretrained.network import Network, Singles, shipped
from qenv.periods.feasibility import count_fitting, room_left
from qenv.periods.policy import BasePolicy
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints
from qenv.support.errors import ResultWarning
from qenv.support.threads import in_parallel

_ROWS = 1536  # states × classes at a time, so that a layer's outputs stay in the cache
_MEMO_BITS = 17
_CHUNK = 32  # periods whose contexts are computed together
_CHUNKS = 64  # that are kept
_TIE_BREAK = 1e-4  # Classes that are alike get logits this far apart, so that rounding does not choose between them.
_LONG_BACKLOG = 50  # jobs, if they would also fill the servers
# Shares of the peak capacity. They are just off round figures, so that rounding decides nothing.
_FULL = 1.001
_DRAINED = 0.501  # at most, in use
_ONE_AT_A_TIME = threading.Lock()  # for the memo, and for the BLAS's threads, which the whole process shares


def pretrained(scenario: Scenario, name: str) -> "Pretrained":
    policy = Pretrained(scenario, name)
    if exceeded := list(exceeded_limits(scenario, policy.profile)):
        text = f"{name} is outside the range that it was measured on, and may do badly: {'; '.join(exceeded)}"
        warnings.warn(text, ResultWarning, stacklevel=4)
    return policy


class Pretrained(BasePolicy):
    """With the package's weights, unless it is given a ``network``."""

    def __init__(self, scenario: Scenario, name: str = "pretrained", network: Network | None = None) -> None:
        super().__init__(scenario, name)
        self._network = network or shipped()
        self._features = Features(self.model)
        self.profile = profile = self._features.profile
        # Big jobs choose first. The other keys only make the order independent of the scenario's own.
        self._order = np.lexsort((profile.arrival, profile.stay, -profile.index, -profile.size))
        self._logit_scale = profile.size * (1 - _TIE_BREAK * self._order.argsort())
        self._contexts = functools.lru_cache(_CHUNKS)(self._contexts_of)
        self._memo = _Memo(self.model.n_classes)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pretrained, (self.scenario, self.name, None if self._network is shipped() else self._network)

    def _contexts_of(self, chunk: int) -> Singles:
        periods = np.arange(chunk * _CHUNK, min((chunk + 1) * _CHUNK, self.model.periods))
        return self._network.context(self._features.of_periods(periods))

    def logits(self, t: int, jobs: Ints, busy: Ints) -> Floats:
        """(state, class, first or last job): what starting a job adds to an action's score."""
        of_states = self._features.of_states(np.array([t]), jobs, busy)
        context = self._contexts(t // _CHUNK)[..., t % _CHUNK, None]
        outputs = self._network(context, of_states, self.profile.weight).T.astype(float)
        if self.model.work_conserving:
            outputs = np.logaddexp(0, outputs)
        return outputs * self._logit_scale[:, None]

    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        keys = self._memo.keys_of(t, jobs, busy)
        with _ONE_AT_A_TIME:
            started, missing = self._memo.recall(keys)
            if len(missing):
                new_keys, first, which = np.unique(keys[missing], return_index=True, return_inverse=True)
                answers = self._starts(t, jobs[missing[first]], busy[missing[first]])
                self._memo.keep(new_keys, answers)
                started[missing] = answers[which]
        return busy + started

    def _starts(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        model = self.model
        waiting = jobs - busy
        free = room_left(model, t, busy)
        started = np.minimum(waiting, count_fitting(model, free))
        has_choice = (started @ model.need > free).any(axis=1) if model.work_conserving else started.any(axis=1)
        rows = np.flatnonzero(has_choice)
        if len(rows):
            blocks = np.array_split(rows, math.ceil(len(rows) * model.n_classes / _ROWS))

            def decide(part: int, parts: int) -> None:
                for block in blocks[part::parts]:
                    logits = self.logits(t, jobs[block], busy[block])
                    started[block] = choose(model, self._order, logits, waiting[block], free[block], GREEDY).started

            with _blas().limit(limits=1):  # Its own threads gain little on matrices this small, and spin on busy cores.
                in_parallel(decide, len(blocks))
        if model.cycle and not model.preemptive:
            self._serve_long_backlogs(waiting, busy, free, started)
        return started

    def _serve_long_backlogs(self, waiting: Ints, busy: Ints, free: Ints, started: Ints) -> None:
        """Only a drain that is well under way may hold back a long backlog. Else fill the servers, favouring big jobs.

        The network saw few states with such queues. If it idles there, they only get longer. Jobs that give up
        build no backlog, and could crowd one out, so the network's choice of those stands.
        """
        model = self.model
        fits = count_fitting(model, free - started @ model.need) > 0
        stays = model.abandonment == 0
        held_back = (waiting - started) * (fits & stays)
        is_long = (held_back.sum(axis=1) > _LONG_BACKLOG) & (held_back @ self.profile.size > _FULL)
        is_draining = busy.any(axis=1) & ~started.any(axis=1) & (busy @ self.profile.size <= _DRAINED)
        rows = np.flatnonzero(is_long & ~is_draining)
        if len(rows):
            logits = np.tile(self._logit_scale[:, None] ** 1.1, (len(rows), 1, 2))
            kept = started[rows] * ~stays
            room = free[rows] - kept @ model.need
            started[rows] = kept + choose(model, self._order, logits, waiting[rows] * stays, room, GREEDY).started


class _Memo:
    """A direct-mapped cache of decisions, keyed by a 64-bit hash of the state."""

    def __init__(self, classes: int) -> None:
        self._multipliers = np.random.default_rng(0).integers(2**64, size=(3, classes), dtype=np.uint64) | np.uint64(1)
        self._keys = np.zeros(2**_MEMO_BITS, dtype=np.uint64)
        self._started = np.zeros((2**_MEMO_BITS, classes), dtype=np.int64)

    def keys_of(self, t: int, jobs: Ints, busy: Ints) -> np.ndarray:
        of_jobs, of_busy, of_period = self._multipliers
        return jobs.astype(np.uint64) @ of_jobs + busy.astype(np.uint64) @ of_busy + of_period[:1] * np.uint64(t + 1)

    def recall(self, keys: np.ndarray) -> tuple[Ints, Ints]:
        """The jobs to start, and the rows for which that is not known."""
        slots = keys >> np.uint64(64 - _MEMO_BITS)
        return self._started[slots], np.flatnonzero(self._keys[slots] != keys)

    def keep(self, keys: np.ndarray, started: Ints) -> None:
        slots, first = np.unique(keys >> np.uint64(64 - _MEMO_BITS), return_index=True)
        self._keys[slots] = keys[first]
        self._started[slots] = started[first]


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
