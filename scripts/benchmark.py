"""Grade your own policy on the built-in scenarios. Copy this and replace `LongestQueueFirst`.

python scripts/benchmark.py [SCENARIO ...]
"""

import sys

import numpy as np

import baselines
import qenv


class LongestQueueFirst:
    """A policy is any object with this method. It gets a batch of states at once."""

    def __init__(self, scenario: qenv.Scenario) -> None:
        self.rules = [baselines.make_policy(f"priority:{name}", scenario) for name in scenario.names]

    def allocate(self, t: int, jobs: np.ndarray, busy: np.ndarray) -> np.ndarray:
        served, longest = np.empty_like(jobs), (jobs - busy).argmax(axis=1)
        for k, rule in enumerate(self.rules):
            served[longest == k] = rule.allocate(t, jobs[longest == k], busy[longest == k])
        return served


def main() -> None:
    print(f"{'scenario':<16}{'yours':>9}{'idle-avoid':>12}  above")
    for name in sys.argv[1:] or qenv.builtin_scenarios():
        scenario = qenv.load_scenario(name)
        policies = (LongestQueueFirst(scenario), baselines.make_policy("idle-avoid", scenario))
        try:
            reference, kind = baselines.solve(scenario).cost, "the optimum"
            costs = [baselines.evaluate(scenario, policy) for policy in policies]
        except qenv.TooLargeError:
            reference, kind = baselines.fluid_bound(scenario), "the fluid bound"
            costs = [qenv.simulate(scenario, policy, episodes=2000, seed=0).mean for policy in policies]
        print(f"{name:<16}{costs[0] / reference - 1:>9.2%}{costs[1] / reference - 1:>12.2%}  {kind}")


if __name__ == "__main__":
    main()
