import numpy as np
import pytest
from scipy import stats

from qenv.periods.sampling import draw_arrivals, draw_binomials, first_keys, next_keys, root_key

N = 100_000
KEYS = first_keys(root_key(np.random.default_rng(0)), 0, N)


def assert_follows(sample, law):
    if law.var() == 0:
        assert (sample == law.mean()).all()
        return
    edges = np.unique(law.ppf([1e-3, *np.linspace(0.02, 0.98, 30), 1 - 1e-3]))
    edges = edges[law.sf(edges) > 0]
    seen = np.bincount(np.searchsorted(edges, sample), minlength=len(edges) + 1)
    assert stats.chisquare(seen, len(sample) * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-4


def binomials(counts, p, keys=KEYS):
    out = np.empty(len(keys), dtype=np.int64)
    draw_binomials(keys, 7, counts, p, out, *np.empty((2, len(keys))))
    return out


@pytest.mark.parametrize("p", [0.0, 0.003, 0.35, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("n", [0, 1, 7, 255, 256, 5000])
def test_completions_and_arrivals_are_binomial(n, p):
    assert_follows(binomials(np.full(N, n), p), stats.binom(n, p))
    out = np.empty(N, dtype=np.int64)
    draw_arrivals(KEYS, 9, n + 1, (n + 1) * p, out, np.empty(N))
    assert_follows(out, stats.binom(n + 1, p))


@pytest.mark.parametrize("mean", [0.0, 0.02, 2.5, 90.0, 4000.0])
def test_poisson_arrivals_are_poisson(mean):
    out = np.empty(N, dtype=np.int64)
    draw_arrivals(KEYS, 3, 0, mean, out, np.empty(N))
    assert_follows(out, stats.poisson(mean))


def test_a_draw_does_not_depend_on_its_neighbours():
    counts = np.random.default_rng(0).choice([0, 1, 2, 9, 255, 256, 3000], 300)
    alone = [binomials(counts[i : i + 1], 0.3, KEYS[i : i + 1])[0] for i in range(300)]
    assert binomials(counts, 0.3, KEYS[:300]).tolist() == alone


def test_seeds_0_and_1_share_no_stream():
    other = first_keys(root_key(np.random.default_rng(1)), 0, N)
    assert len(np.unique([KEYS, other, next_keys(KEYS), next_keys(other)])) == 4 * N
