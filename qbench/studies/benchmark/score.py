"""From a matrix of gaps, (seed, scenario), to a score.

The definitions are those of rliable: Agarwal et al., "Deep Reinforcement Learning at the Edge of the Statistical
Precipice" (2021). A run that has no cost has an infinite gap, so that it counts against the method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qenv.scenario.model import Floats

RESAMPLES = 10_000
_NORMAL_975 = 1.96
_CELLS = 2**21  # of the resampled matrices that are held at once


def mean(gaps: Floats) -> Floats:
    return np.asarray(gaps.mean(axis=(-2, -1)))


def iqm(gaps: Floats) -> Floats:
    """The interquartile mean: of all runs, less the best quarter and the worst, each rounded down."""
    runs = np.sort(gaps.reshape(*gaps.shape[:-2], -1))
    cut = runs.shape[-1] // 4
    return np.asarray(runs[..., cut : runs.shape[-1] - cut].mean(axis=-1))


def worst(gaps: Floats) -> Floats:
    return np.asarray(gaps.max(axis=(-2, -1)))


STATISTICS = {"mean": mean, "iqm": iqm, "worst": worst}


def profile(gaps: Floats, thresholds: Floats) -> Floats:
    """(…, threshold): the share of the runs whose gap is at most that."""
    return np.stack([(gaps <= threshold).mean(axis=(-2, -1)) for threshold in thresholds], axis=-1)


@dataclass(frozen=True, eq=False)
class Gaps:
    values: Floats  # (seed, scenario)
    ci95: Floats  # The same: the half-width of each gap, which is 0 if its cost is exact.

    def interval(self, statistic: Callable[[Floats], Floats], resamples: int = RESAMPLES) -> Floats:
        """(low or high, …): the 95% percentile interval of a stratified bootstrap.

        It resamples the seeds of each scenario apart, and never the scenarios. A simulated cost also gets its own
        normal error. That is one draw for all seeds of a scenario, since they are graded on the same episodes.
        """
        rng = np.random.default_rng(0)
        seeds, scenarios = self.values.shape
        if seeds == 1 and not self.ci95.any():
            resamples = 1
        batch = max(_CELLS // self.values.size, 1)
        found = []
        for done in range(0, resamples, batch):
            count = min(batch, resamples - done)
            picks = (rng.integers(seeds, size=(count, seeds, scenarios)), np.arange(scenarios))
            noise = rng.standard_normal((count, 1, scenarios)) * self.ci95[picks] / _NORMAL_975
            found.append(statistic(self.values[picks] + noise))
        # This method does not interpolate, which infinite gaps would not bear.
        return np.quantile(np.concatenate(found), [0.025, 0.975], axis=0, method="inverted_cdf")
