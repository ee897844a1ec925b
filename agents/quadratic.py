"""The critic's quadratic part in the long run, and its least-squares TD step: equations (16) and (17) of docs/ppo.md.

Under heavy load a job's cost is spread over thousands of periods, and a TD(λ) update carries it about five periods
further. What converges so slowly is smooth, and close to a quadratic in the counts. So that part is solved for.
"""

import numpy as np
import torch
from torch import Tensor, nn

from qenv.scenario.load import mean_work
from qenv.scenario.model import Floats, Model

_LOOKAHEAD = 3000  # periods. It bounds the step where the values have no limit, as under an unstable policy.
_STEP_SIZE = 0.3  # at first. One rollout's solution is noisy.
_RANK_CUTOFF = 1e-4  # Combinations of the standardised terms with less variance than this are left alone.


class Quadratic(nn.Module):
    """A weighted sum of terms in the counts y = (waiting, busy). Saved weights mean these terms, in this order.

    Each count is multiplied by itself, the waiting work, the waiting jobs' cost, the capacity in use, and 1. So the
    number of terms grows only linearly with the classes.
    """

    left: Tensor  # (count, term)
    right: Tensor  # (count, term), for all but the last terms, which are linear
    weights: Tensor  # per term

    def __init__(self, model: Model) -> None:
        super().__init__()
        classes = model.n_classes
        zeros = np.zeros(classes)
        share = (model.need / np.maximum(model.capacity.max(axis=0), 1)).max(axis=1)
        totals = np.array([[*mean_work(model), *zeros], [*model.cost, *zeros], [*zeros, *share]])
        each = np.eye(2 * classes)
        self._left = np.tile(each, 1 + len(totals))
        self._right = np.hstack([each, np.repeat(totals.T, len(each), axis=1)])
        self._queues_only = np.append(~(self._left + self._right)[classes:].any(axis=0), np.zeros(len(each), bool))
        self.register_buffer("left", torch.tensor(self._left, dtype=torch.float32), persistent=False)
        self.register_buffer("right", torch.tensor(self._right, dtype=torch.float32), persistent=False)
        self.register_buffer("weights", torch.zeros(len(self._queues_only)))

    def _coefficients(self) -> tuple[Tensor, Tensor]:
        """The matrix B and the vector b of the value yᵀ B y + bᵀ y."""
        products, linear = self.weights.split([self.left.shape[1], len(self.left)])
        return self.left * products @ self.right.T, linear

    def forward(self, counts: Tensor) -> Tensor:
        matrix, linear = self._coefficients()
        return ((counts @ matrix + linear) * counts).sum(dim=1)

    def gradient(self, counts: Tensor) -> Tensor:
        matrix, linear = self._coefficients()
        return counts @ (matrix + matrix.T) + linear

    def _products(self, counts: Floats) -> Floats:
        return (counts @ self._left) * (counts @ self._right)

    def fit(self, counts: Floats, next_means: Floats, residuals: Floats, td_errors: Floats, annealing: float) -> None:
        """One step on centred TD errors. The next counts were sampled as ``next_means + residuals``."""
        terms = np.hstack([self._products(counts), counts])
        # Products of a mean and a residual are left out: their mean is 0, and their noise is most of all.
        changes = terms - np.hstack([self._products(next_means) + self._products(residuals), next_means])
        free = np.ptp(terms, axis=0) > 1e-9 * np.abs(terms).max(axis=0)
        terms -= terms.mean(axis=0)
        covariance, drift, errors = (terms.T @ other / len(terms) for other in (terms, changes, td_errors))

        # While a queue grows, the TD errors also vanish for a value that *rises* with its square, under which the
        # policy would starve it for good. So no product of two queues may get a positive weight.
        weights = self.weights.numpy()
        while free.any():
            step = np.zeros(len(free))
            block = np.ix_(free, free)
            step[free] = _STEP_SIZE * annealing * _solve(covariance[block], drift[block], errors[free])
            crossing = free & self._queues_only & (weights + step > 0)
            if not crossing.any():
                weights += step
                return
            free &= ~crossing


def _solve(covariance: Floats, drift: Floats, errors: Floats) -> Floats:
    """Equation (17), in coordinates in which the terms are uncorrelated and have the variance 1."""
    spread = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    kept = variances > _RANK_CUTOFF
    whiten = axes[:, kept] / np.sqrt(variances[kept]) / spread[:, None]
    drift = whiten.T @ drift @ whiten
    # In steady state these rates are positive. Out of it, a negative one would send the step the wrong way.
    rates, modes = np.linalg.eigh((drift + drift.T) / 2)
    matrix = modes * (np.abs(rates) + 1 / _LOOKAHEAD) @ modes.T + (drift - drift.T) / 2
    return np.asarray(whiten @ np.linalg.solve(matrix, whiten.T @ errors))
