"""Classical results of queueing theory, to hold simulations against."""

import numpy as np
from scipy.linalg import expm


def erlang_b(servers, load):
    lost = 1.0
    for n in range(1, servers + 1):
        lost = load * lost / (n + load * lost)
    return lost


def kaufman_roberts(servers, needs, loads):
    """The share that is lost, by class."""
    weights = [1.0]
    for n in range(1, servers + 1):
        weights.append(sum(m * a * weights[n - m] for m, a in zip(needs, loads, strict=True) if m <= n) / n)
    return [sum(weights[servers - m + 1 :]) / sum(weights) for m in needs]


def erlang_a(servers, rate, duration, patience, within, longest=150):
    """The share that is lost, the mean wait, and the share that is served in time."""
    n = np.arange(1, servers + longest)
    leaving = np.minimum(n, servers) / duration + np.maximum(n - servers, 0) / patience
    present = np.append(1, np.cumprod(rate / leaving))
    present /= present.sum()
    queue = present[servers:] @ np.arange(longest)
    # A job with j others ahead moves up, or gives up. State 0 is service.
    moves = servers / duration + np.arange(longest) / patience
    generator = np.diag(moves, -1) - np.diag(np.append(0, moves + 1 / patience))
    in_time = present[:servers].sum() + present[servers:] @ expm(generator * within)[1:, 0]
    return queue / patience / rate, queue / rate, in_time


def pollaczek_khinchine(rate, mean, sd):
    return rate * (mean**2 + sd**2) / (2 * (1 - rate * mean))
