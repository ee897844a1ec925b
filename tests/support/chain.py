"""Two classes on one pool of servers, as a Markov chain on a box of states. It shares no code with the product."""

import functools
import itertools
import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def binomial(n, p):
    return [math.comb(n, i) * p**i * (1 - p) ** (n - i) for i in range(n + 1)]


class Chain:
    """With preemption. Queues stop at ``box``, which must be wide enough for that not to show."""

    def __init__(self, servers, need, arrival, service, cost, start=(0, 0), eta=1, horizon=50, box=(60, 60), xi=5):
        self.servers, self.need, self.arrival, self.service, self.cost = servers, need, arrival, service, cost
        self.start, self.eta, self.horizon, self.box, self.xi = start, eta, horizon, box, xi
        self.jobs = np.indices(box)
        self.holding = np.tensordot(cost, self.jobs, 1)
        pairs = itertools.product(*(range(servers // m + 1) for m in need))
        self.actions = [a for a in pairs if np.dot(a, need) <= servers]
        self._step = functools.cache(self._step)

    def _step(self, k, served, arrival):
        """(from, to) for one class."""
        changes = np.convolve(binomial(served, 1 - self.service[k]), binomial(self.eta, arrival))
        matrix, now = np.zeros((self.box[k], self.box[k])), np.arange(served, self.box[k])
        for change, chance in enumerate(changes, -served):
            matrix[now, np.minimum(now + change, self.box[k] - 1)] += chance
        return matrix

    def _steps(self, t, action):
        return [self._step(k, action[k], np.take(self.arrival[k], t, mode="wrap")) for k in range(2)]

    def _allowed(self, action):
        return (self.jobs[0] >= action[0]) & (self.jobs[1] >= action[1])

    def optimum(self):
        value = (self.xi - 1) * self.holding
        for t in reversed(range(self.horizon)):
            ahead, value = value + self.holding, np.full(self.box, np.inf)
            for action in self.actions:
                first, second = self._steps(t, action)
                value = np.where(self._allowed(action), np.minimum(value, first @ ahead @ second.T), value)
        return value[self.start]

    def path(self, weights, gamma=0):
        """Mean jobs by period and class, when Σ (weight + Γ need) · served is maximised. Ties go to the first class."""
        prices = [weight + gamma * m for weight, m in zip(weights, self.need, strict=True)]
        scores = np.array([np.where(self._allowed(a), prices[0] * a[0] + prices[1] * a[1], -1) for a in self.actions])
        chosen = len(scores) - 1 - (scores >= scores.max(axis=0) * (1 - 1e-9))[::-1].argmax(axis=0)
        mass, means, used = np.zeros(self.box), [self.start], np.unique(chosen)
        mass[self.start] = 1
        for t in range(self.horizon):
            steps = ((self._steps(t, self.actions[i]), mass * (chosen == i)) for i in used)
            mass = sum(first.T @ share @ second for (first, second), share in steps)
            means.append((self.jobs * mass).sum(axis=(1, 2)))
        return np.array(means)

    def cost_of(self, weights, gamma=0):
        holding = self.path(weights, gamma)[1:] @ self.cost
        return holding.sum() + (self.xi - 1) * holding[-1]

    def long_run_cost(self, where):
        """Per period, from the balance equations. ``where`` gives each action the states that take it."""
        moves = sum(
            sparse.diags(states.ravel() * 1.0) @ sparse.kron(*map(sparse.csr_array, self._steps(0, action)))
            for action, states in where.items()
        )
        balance = (moves.T - sparse.identity(moves.shape[0])).tocsc()
        mass = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray()))
        return mass @ self.holding.ravel() / mass.sum()

    def cmu(self, beta=0):
        return [self.cost[k] * self.service[k] * self.jobs[k] ** beta for k in range(2)]
