"""The paper's results that have no figure, on examples."""

from typing import Any

import numpy as np

import baselines
import qenv
from qbench.studies.paper.machinery import P2I, Claim, costs, system


def _over_optimal(scenario: qenv.Scenario, label: str) -> float:
    return float(costs(scenario, label, 0)[0] / baselines.solve(scenario).cost)


def claims() -> list[Claim]:
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(100):  # Theorem 2's conditions: c1 ≥ c2 and c1 μ1 < c2 μ2.
        cost, service = rng.uniform(0.1, 1, 2)
        rates: dict[str, Any] = {"arrival": rng.random((2, 20)), "service": (rng.random() * cost * service, service)}
        ratios.append(
            _over_optimal(system(2, 1, 20, need=(2, 1), cost=(1, cost), initial=rng.integers(0, 4, 2), **rates), P2I)
        )
    tight = system(2, 1, 1, need=(2, 1), arrival=(0, 0), service=(0.001, 1), cost=(1, 1), initial=(1, 1))
    pair = qenv.load_scenario("backlog").replace(servers=1, initial=[1, 1], horizon=60)
    lonely = baselines.stability(system(3, need=(2, 2), arrival=(0.6, 0), service=(0.5, 0.5), cost=(1, 1)))
    return [
        Claim(
            "Theorem 2: P2^I costs at most twice the optimum.",
            f"Largest ratio on 100 random instances: {max(ratios):.3f}",
        ),
        Claim("Remark 1: that bound is tight.", f"{_over_optimal(tight, P2I):.3f} with μ1 = 0.001"),
        Claim(
            "Lemma 2: the fluid cμ/m rule is optimal for the fluid problem.",
            "Not in general. With one server, one job of each class, m = (1, 1), μ = (1, 0.5) and c "
            "= (1, 1.9), the rule "
            f"costs {baselines.fluid_cmu(pair).cost:.2f} and the linear program {baselines.fluid_bound(pair):.2f}. "
            "Equation (12) and Corollary 1 rest on this lemma; the lower bound (11) does not",
        ),
        Claim(
            "§6: ρ < 1 does not imply that a system can be stabilised.",
            f"N = 3, m = 2, λ = 1.2 μ: ρ = {lonely.load:.2f}, yet only {lonely.growth:.1%} of the "
            "arrivals can be served",
        ),
        Claim(
            "Theorem 4 guarantees idle-avoid's stability under nested needs (Assumption 2).",
            "Without them it can also be costly: "
            f"{_over_optimal(qenv.load_scenario('awkward-fit'), 'idle-avoid') - 1:.1%} above optimal on awkward-fit",
        ),
    ]
