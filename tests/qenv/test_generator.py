"""qenv.random_scenario"""

import collections
import hashlib
import json

import pytest

import baselines
import qenv


@pytest.mark.parametrize(("size", "expected"), [("small", "ec68ea807de1476e"), ("medium", "0b3d3b43d0679fa9")])
def test_a_seed_means_the_same_scenario_in_every_release(size, expected):
    """Never update these: a new family needs a new size."""
    documents = [qenv.random_scenario(seed, size).to_dict() for seed in [*range(300), 2**63 - 1]]
    assert hashlib.sha256(json.dumps(documents, sort_keys=True).encode()).hexdigest()[:16] == expected


@pytest.mark.parametrize("size", ["small", "medium"])
def test_the_families_are_wide(size):
    seen = collections.Counter()
    for seed in range(200):
        scenario = qenv.random_scenario(seed, size)
        lengths = {len(job.arrival) if isinstance(job.arrival, tuple) else 1 for job in scenario.classes}
        traits = {
            "two resources": len(scenario.capacities) == 2,
            "shifts": len(scenario.capacities["servers"]) > 1,
            "cycle": 1 < max(lengths) < scenario.horizon,
            "surge": max(lengths) == scenario.horizon,
        }
        seen.update([*(trait for trait, holds in traits.items() if holds), *scenario.keys_in_use()])
    for trait in [*traits, "abandonment", "becomes_waiting", "objective", "preemptive", "arrival_law", "initial"]:
        assert 10 <= seen[trait] <= 160, trait


def test_in_the_long_run_some_policy_is_stable_and_some_loads_are_heavy():
    scenarios = [qenv.random_scenario(seed, "medium") for seed in range(400)]
    plain = [each.replace(preemptive=True) for each in scenarios if "abandonment" not in each.keys_in_use()]
    loads = [baselines.stability(each).load for each in plain if each.long_run]
    assert len(loads) > 20 and 0.85 < max(loads) < 0.96


@pytest.mark.parametrize(("arguments", "message"), [((-1,), "seed"), ((0.5,), "seed"), ((0, "huge"), "small")])
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(qenv.InputError, match=message):
        qenv.random_scenario(*arguments)
