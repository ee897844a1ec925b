"""When to compute a cost exactly, and how long to simulate otherwise."""

from baselines.exact.size import size_of
from qenv import Scenario
from qenv.scenario.model import initial_jobs, model_of

# Past these, a comparison of several policies would take over a minute or over 2 GB.
_QUICK_BYTES = 1.25 * 2**30
_QUICK_OPERATIONS = 3e10


def solves_quickly(scenario: Scenario, repeats: int = 1) -> bool:
    return size_of(model_of(scenario), initial_jobs(scenario)).within(_QUICK_BYTES, _QUICK_OPERATIONS / repeats)


def usual_episodes(scenario: Scenario, periods: int = 2_000_000, most: int = 10_000) -> int:
    """About ``periods`` periods, or fewer where a fine grid of capacities makes each decision slow."""
    model = model_of(scenario)
    table = min((model.capacity.max(axis=0) + 1.0).prod(), 1e5) * model.n_classes
    return min(max(int(periods / scenario.horizon / max(table / 20_000, 1)), 40), most)


def gap(cost: float, reference: float) -> float | None:
    """cost / reference − 1. None where the reference is 0 and the cost is not."""
    if reference > 0:
        return cost / reference - 1
    return 0.0 if cost == 0 else None
