import math

import numpy as np
import pytest
from samples import named, one_class, random_spec
from scipy.optimize import linprog
from twin import Twin

import baselines
import qenv
from qenv.scenario.model import real_needs


def test_a_load_below_1_can_be_impossible_to_stabilise():
    result = baselines.stability(one_class(3, need=2, service=0.5, arrival=0.6))
    assert (result.load, result.growth) == pytest.approx((0.8, 1 / 1.2))
    assert not result.stable and result.nested is False


@pytest.mark.parametrize("seed", range(25))
def test_column_generation_equals_listing_every_configuration(seed):
    spec, rng = (random_spec(seed, extended=seed % 2) | {"preemptive": True, "horizon": 6}, np.random.default_rng(seed))
    for job in spec["classes"]:
        job |= {
            "arrival": rng.random(),
            "service": rng.uniform(0.1, 1),
            "abandonment": 0,
            "becomes": {},
            "becomes_waiting": {},
        }
    k, twin = len(spec["classes"]), Twin(spec)
    periods, served = zip(*((t, a) for t in range(6) for a in twin.feasible(t, [12] * k, [0] * k)), strict=True)
    demand = [job["arrival"] * spec["arrival_trials"] / job["service"] for job in spec["classes"]]
    rows = np.block(
        [[np.array(demand)[:, None], -np.array(served).T], [np.zeros((6, 1)), np.equal.outer(range(6), periods)]]
    )
    expected = -linprog(-np.eye(len(served) + 1)[0], rows, [0] * k + [1 / 6] * 6).fun
    assert baselines.stability(spec).growth == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("name", ["gpu-cluster", "icu-week", "mass-casualty"])
def test_the_mix_is_feasible_and_attains_the_growth(name):
    scenario, result = named(name), baselines.stability(name)
    shares, served = map(np.array, zip(*result.mix, strict=True))
    assert shares.sum() <= 1 + 1e-9 and (served @ real_needs(scenario) <= scenario.servers).all()
    assert (
        shares @ served * [job.service for job in scenario.classes] >= result.growth * np.array(result.arrivals) - 1e-7
    ).all()
    assert result.growth == pytest.approx(1 / result.load)  # These needs pack without waste.


@pytest.mark.parametrize(
    "scenario", [named("awkward-fit"), one_class(3, need=2, arrival=0.4)], ids=["two classes", "one"]
)
def test_simulation_agrees_just_inside_and_just_outside_the_region(scenario):
    edge = np.array(baselines.stability(scenario).arrivals) * baselines.stability(scenario).growth
    growth = {}
    for factor in (0.97, 1.03):
        near = scenario.replace(arrival=edge * factor, horizon=40_000)
        jobs = qenv.simulate(near, baselines.make_policy("max-weight", near), 64).jobs.sum(axis=1)
        growth[baselines.stability(near).stable] = jobs[-5000:].mean() / jobs[15_000:20_000].mean()
    assert growth[True] < 1.25 and growth[False] > 1.8


def test_the_regions_corners_are_the_extreme_configurations():
    scenario = named("awkward-fit").replace(servers=7, service=[1, 0.5])
    assert baselines.stability_region(scenario).tolist() == [[0, 1.5], [1, 0.5], [1, 0]]


def test_degenerate_and_undefined_cases_say_so():
    assert baselines.stability("backlog").growth == math.inf
    assert baselines.stability(one_class(arrival=0.1, service=0)).growth == 0
    assert baselines.stability("nurse-ratios").nested is False and baselines.stability("three-class").nested
    for name, reason in (("abandonment", "abandonment"), ("acuity", "change class"), ("shifts", "shift shrinks")):
        with pytest.raises(qenv.InputError, match=f"no meaning.*{reason}"):
            baselines.stability(named(f"extended/{name}"))
