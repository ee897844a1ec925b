"""Fill the kernel cache before the tests' workers start. Otherwise each would compile everything itself."""

import numpy as np
from samples import named

import baselines
import qenv
from baselines.rules.site import easy, fcfs, quickswap, server_filling
from qenv.events.dispatch import Jobs, dispatch


def main():
    for name in ("two-server", "no-preemption", "extended/acuity"):
        scenario = named(name).replace(horizon=2)
        for rule in ("optimal", "idle-avoid", "fluid"):
            policy = baselines.make_policy(rule, scenario)
            baselines.evaluate(scenario, policy)
            qenv.simulate(scenario, policy, episodes=2)
    scenario = named("two-server")
    job = Jobs(np.zeros(1), np.ones(1), np.zeros(1, dtype=np.int64), np.ones((1, 1)))
    sites = [make(scenario, "") for make in (fcfs, server_filling, easy, quickswap)]
    for policy in (*sites, baselines.make_policy("cmu", scenario), baselines.solve(scenario).policy):
        dispatch(scenario, policy, job, 1.0)
    for env in (qenv.ResourceQueueEnv(scenario), qenv.ResourceQueueVectorEnv(2, scenario)):
        env.reset(seed=0)
        env.action_masks()
        env.step(env.sample_feasible())


if __name__ == "__main__":
    main()
