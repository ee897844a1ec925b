import numpy as np
import pytest
from samples import named, random_spec
from twin import Twin

import qenv
from baselines.choice import EVALUATE, GREEDY, SAMPLE, choose, score_terms
from qenv.periods.feasibility import require_feasible, room_left
from qenv.scenario.model import model_of


def decide(scenario, logits, jobs, mode, rows=1, given=None):
    model = model_of(scenario)
    jobs = np.tile(jobs, (rows, 1))
    return choose(
        model,
        np.arange(model.n_classes),
        np.tile(logits, (rows, 1, 1)),
        jobs,
        room_left(model, 0, 0 * jobs),
        mode,
        given,
    )


@pytest.mark.parametrize("seed", range(20))
def test_it_is_a_distribution_over_feasible_allocations_and_sampling_follows_it(seed):
    spec, rng = random_spec(seed, extended=seed % 2) | {"preemptive": False}, np.random.default_rng(seed)
    scenario, k = qenv.load_scenario(spec), len(spec["classes"])
    logits, jobs = rng.normal(0, 0.5, (k, 2)), rng.integers(1, 4, k)
    feasible = np.array(Twin(spec).feasible(0, jobs, [0] * k))
    probabilities = np.exp(decide(scenario, logits, jobs, EVALUATE, len(feasible), feasible).log_prob)
    assert probabilities.sum() == pytest.approx(1) and probabilities.min() > 0
    np.random.seed(seed)
    drawn = decide(scenario, logits, jobs, SAMPLE, 20_000).started
    assert (drawn[:, None] == feasible).all(axis=2).mean(axis=0) == pytest.approx(probabilities, abs=0.015)


@pytest.mark.parametrize("seed", range(10))
def test_the_greedy_allocation_is_the_best_packing(seed):
    rng, scenario = (
        np.random.default_rng(seed),
        named("three-class").replace(servers=11, need=[5, 3, 2], preemptive=False),
    )
    logits, jobs = rng.normal(1, 1, 3), rng.integers(0, 5, 3)
    best = max(Twin(scenario.to_dict()).feasible(0, jobs, [0] * 3), key=lambda a: logits @ a)
    assert tuple(decide(scenario, np.column_stack([logits, logits]), jobs, GREEDY).started[0]) == best


@pytest.mark.parametrize("scenario", [named("gpu-cluster"), named("icu-shifts"), named("mass-casualty").scaled(10)])
def test_the_gradient_matches_finite_differences_and_large_systems_stay_feasible(scenario):
    rng, k = np.random.default_rng(0), len(scenario.classes)
    logits, jobs = rng.uniform(0.01, 0.2, (k, 2)), model_of(scenario).max_served // 2 + 1
    np.random.seed(0)
    drawn = decide(scenario, logits, jobs, SAMPLE, 50)
    require_feasible(
        scenario, model_of(scenario), 0, np.tile(jobs, (50, 1)), 0 * drawn.started, drawn.started, "the sample"
    )
    scored, step = decide(scenario, logits, jobs, EVALUATE, 50, drawn.started), rng.normal(0, 1e-7, (k, 2))
    assert scored.log_prob == pytest.approx(drawn.log_prob)
    moved = decide(scenario, logits + step, jobs, EVALUATE, 50, drawn.started).log_prob - scored.log_prob
    assert moved == pytest.approx((scored.gradient * step).sum(axis=(1, 2)), rel=1e-2, abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_the_greedy_allocation_has_the_highest_score_by_its_terms(seed):
    rng, need = np.random.default_rng(seed), np.array([5, 3, 2])
    scenario = named("three-class").replace(servers=11, need=need, preemptive=False)
    logits, jobs = rng.normal(0.5, 1, (3, 2)), rng.integers(0, 7, 3)
    feasible = np.array(Twin(scenario.to_dict()).feasible(0, jobs, [0] * 3))
    scores = (score_terms(feasible, np.minimum(jobs, 11 // need)) * logits).sum(axis=(1, 2))
    assert decide(scenario, logits, jobs, GREEDY).started[0].tolist() == feasible[scores.argmax()].tolist()
