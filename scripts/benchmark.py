"""Grade your own policy on the built-in scenarios. Copy this and replace `LongestQueueFirst`.

python scripts/benchmark.py [SCENARIO ...]
"""

import sys

import numpy as np

import baselines
import qbench
import qenv

REFERENCES = {"optimal": "the optimum", "fluid-bound": "the fluid bound", "none": "nothing: there is no bound"}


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
        result = qbench.compare(name, [LongestQueueFirst, "idle-avoid"], episodes=2000)
        yours, rule = ("no cost" if row["gap"] is None else f"{row['gap']:.2%}" for row in result.to_dict()["policies"])
        print(f"{name:<16}{yours:>9}{rule:>12}  {REFERENCES[result.to_dict()['reference']['kind']]}")


if __name__ == "__main__":
    main()
