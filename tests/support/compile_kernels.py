"""Fill the kernel cache before the tests' workers start. Otherwise each would compile everything itself."""

import gymnasium as gym
import numpy as np
from job_policies import FirstFit
from samples import named, system

import baselines
import qenv
from baselines.rules.backfill.order import Order
from baselines.rules.site import backfill, easy, fcfs, quickswap, server_filling
from qenv.events.dispatch import dispatch
from qenv.events.job_policies import as_discipline
from qenv.events.jobs import Jobs


def main():
    for name in ("two-server", "no-preemption", "extended/acuity"):
        scenario = named(name).replace(horizon=2)
        for rule in ("optimal", "idle-avoid", "fluid", "pretrained"):
            policy = baselines.make_policy(rule, scenario)
            baselines.evaluate(scenario, policy)
            qenv.simulate(scenario, policy, episodes=2)
    fine = system([10**6], [[1001], [1000]])  # Only a grid this fine compiles the knapsack's search.
    for rule in ("idle-avoid", "fluid"):
        policy = baselines.make_policy(rule, fine)
        policy.allocate(0, [[1, 1]], [[0, 0]])
        qenv.simulate(fine, policy, episodes=2)
    scenario = named("two-server")
    job = Jobs(np.zeros(1), np.ones(1), np.zeros(1, dtype=np.int64), np.ones((1, 1)))
    sites = [make(scenario, "") for make in (fcfs, server_filling, easy, quickswap)]
    sites += [backfill(scenario, "", Order(reservations=np.inf)), as_discipline("", FirstFit())]
    for policy in (*sites, baselines.make_policy("cmu", scenario), baselines.solve(scenario).policy):
        dispatch(scenario, policy, job, 1.0)
    jobs_env = gym.make("ResourceQueueJobs-v0", scenario=scenario)
    for env in (jobs_env, qenv.ResourceQueueEnv(scenario), qenv.ResourceQueueVectorEnv(2, scenario)):
        env.reset(seed=0)
        env.action_masks()
        env.step(env.sample_feasible())


if __name__ == "__main__":
    main()
