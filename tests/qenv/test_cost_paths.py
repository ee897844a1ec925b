"""Each step's cost in a simulation's trajectories."""

import numpy as np
import pytest
from samples import named

import baselines
import qenv

SCENARIO = named("no-preemption").replace(horizon=9, abandonment=[0.2, 0], abandonment_cost=[7, 0])


class InPython:
    def allocate(self, t, jobs, busy):
        return baselines.make_policy("cmu", SCENARIO).allocate(t, jobs, busy)


@pytest.mark.parametrize("name", ["cmu", "optimal", "random", "fluid", None])
def test_the_costs_are_minus_the_environments_rewards(name):
    policy = baselines.make_policy(name, SCENARIO) if name else InPython()
    run = qenv.simulate(SCENARIO, policy, 700, seed=3, trajectories=True, batch_size=64)
    envs = qenv.ResourceQueueVectorEnv(700, SCENARIO)
    envs.reset(seed=3)
    rewards = [envs.step(run.allocation_paths[:, t])[1] for t in range(9)]
    np.testing.assert_array_equal(-run.cost_paths, np.transpose(rewards))
    plain = qenv.simulate(SCENARIO, policy, 700, seed=3)
    assert plain.cost_paths is None and plain.costs.tolist() == run.costs.tolist()


def test_in_the_long_run_a_steps_cost_is_that_of_the_jobs_that_it_leaves():
    scenario = named("two-server").replace(objective="long-run", horizon=20)
    run = qenv.simulate(scenario, baselines.make_policy("idle-avoid", scenario), 10, trajectories=True)
    np.testing.assert_allclose(run.cost_paths, run.job_paths[:, 1:] @ [job.cost for job in scenario.classes])
