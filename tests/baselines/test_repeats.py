"""`evaluate` never calls a sampled number exact."""

import warnings

import numpy as np
import pytest
from samples import DATA, REFERENCE, named

import agents
import baselines
import qbench
import qenv
from baselines import grading


class Mixed:
    """Follows cmu, and serves nobody in the rows that ``idles`` picks."""

    def __init__(self, scenario, idles):
        self.rule, self.idles, self.calls = baselines.make_policy("cmu", scenario), idles, 0
        self.rng = np.random.default_rng(0)

    def allocate(self, t, jobs, busy):
        self.calls += 1
        return np.where(np.reshape(self.idles(self, len(jobs)), (-1, 1)), busy, self.rule.allocate(t, jobs, busy))


KINDS = {
    "a coin per state": lambda policy, rows: policy.rng.random(rows) < 0.5,
    "one coin per call": lambda policy, rows: policy.rng.random() < 0.5,
    "rare exploration": lambda policy, rows: policy.rng.random(rows) < 0.001,
    "every third call": lambda policy, rows: policy.calls % 3 == 0,
    "its first call only": lambda policy, rows: policy.calls == 1,
}


@pytest.mark.parametrize("horizon", [1, 50])
@pytest.mark.parametrize("kind", KINDS)
def test_a_policy_that_draws_or_remembers_is_sent_to_simulate(kind, horizon):
    scenario = named("two-server").replace(horizon=horizon)
    with pytest.raises(qenv.InputError, match=r"Mixed is not deterministic.*asked again.*qenv\.simulate"):
        baselines.evaluate(scenario, Mixed(scenario, KINDS[kind]))


def test_a_policy_that_counts_its_calls_and_never_varies_has_its_exact_cost():
    policy = Mixed("two-server", lambda policy, rows: False)
    assert baselines.evaluate("two-server", policy) == pytest.approx(REFERENCE["two-server"]["cmu"], rel=1e-10)


def test_compare_simulates_a_policy_that_turns_out_to_be_random_and_says_so():
    result = qbench.compare("two-server", [Mixed("two-server", KINDS["a coin per state"]), "cmu"], episodes=50)
    assert result.to_frame()["method"].tolist() == ["simulated", "exact"]
    assert result.warnings[0] == "Mixed answered differently when asked again, so its cost is simulated."


@pytest.mark.parametrize("run", [baselines.evaluate, lambda scenario, agent: qenv.simulate(scenario, agent, 2)])
def test_an_agent_is_doubted_on_another_horizon_but_not_on_other_costs(run):
    agent = agents.load(DATA / "release-1/agent")
    with pytest.warns(qenv.ResultWarning, match="does not fit this scenario.*horizon"):
        run(agent.scenario.replace(horizon=2), agent)
    with warnings.catch_warnings(action="error", category=qenv.ResultWarning):
        run(agent.scenario.replace(cost=[2] * len(agent.scenario.names)), agent)


def test_many_policies_to_evaluate_tip_the_choice_from_exact_to_simulated():
    scenario = named("two-server").scaled(5)
    assert grading.is_exact_quick(scenario, policies=1) and not grading.is_exact_quick(scenario, policies=10_000)


def test_the_seed_decides_what_random_serves(qbench):
    def served(seed):
        result = qbench.json("decide", "gpu-cluster", "--policy", "random", "--seed", seed, "--jobs", jobs)
        return tuple(result["allocation"])

    jobs = ",".join(["9"] * len(named("gpu-cluster").names))
    answers = list(map(served, range(6)))
    assert len(set(answers)) > 3 and answers == list(map(served, range(6)))
