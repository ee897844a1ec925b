"""The score's statistics, against rliable's definitions."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from qbench.studies.benchmark import score

# Three seeds by four scenarios. Sorted: 0 1 1 | 2 3 4 5 6 8 | 9 12 45
GAPS = np.array([[0, 4, 9, 45], [1, 2, 6, 12], [1, 3, 5, 8]]) / 100


def exact(gaps):
    return score.Gaps(gaps, np.zeros_like(gaps))


def test_the_worked_example():
    found = [statistic(GAPS) for statistic in score.STATISTICS.values()]
    assert found == pytest.approx([0.96 / 12, 0.28 / 6, 0.45])
    assert score.profile(GAPS, np.array([0, 0.01, 0.1, 0.45])) == pytest.approx([1 / 12, 3 / 12, 10 / 12, 1])


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (3, 11), (5, 7), (2, 100)])
def test_the_iqm_is_scipys_trimmed_mean_as_in_rliable(shape):
    gaps = np.random.default_rng(0).lognormal(size=shape)
    assert score.iqm(gaps) == pytest.approx(stats.trim_mean(gaps, 0.25, axis=None))


@pytest.mark.parametrize(
    ("statistic", "reference"), [(score.mean, np.mean), (score.iqm, lambda runs: stats.trim_mean(runs, 0.25))]
)
def test_an_interval_is_that_of_every_way_to_resample_each_scenarios_seeds(statistic, reference):
    gaps = np.random.default_rng(1).lognormal(size=(2, 5))
    strata = [list(itertools.product(column, repeat=2)) for column in gaps.T]
    every = [reference(np.ravel(runs)) for runs in itertools.product(*strata)]
    low, high = exact(gaps).interval(statistic)
    assert np.quantile(every, 0.018) <= low <= np.quantile(every, 0.032)
    assert np.quantile(every, 0.968) <= high <= np.quantile(every, 0.982)


def test_scenarios_are_not_resampled():
    assert exact(np.tile(GAPS[0], (3, 1))).interval(score.mean) == pytest.approx([0.145, 0.145])


def test_simulated_costs_add_their_error_which_more_seeds_do_not_lessen():
    for seeds in (1, 5):
        low, high = score.Gaps(np.zeros((seeds, 4)), np.full((seeds, 4), 0.02)).interval(score.mean)
        assert (low, high) == pytest.approx((-0.01, 0.01), rel=0.05)


def test_a_run_without_a_cost_makes_the_mean_infinite_and_only_shifts_the_iqm():
    gaps = np.where(GAPS == 0, math.inf, GAPS)
    assert (score.mean(gaps), score.iqm(gaps)) == (math.inf, pytest.approx(0.35 / 6))
    assert exact(gaps).interval(score.mean)[1] == math.inf
