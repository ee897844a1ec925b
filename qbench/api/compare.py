"""`qbench.compare`."""

import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from baselines import registry
from baselines.exact.solver import checked_tolerance
from qbench.api.result import Result, checked_episodes, in_real_time, scenario_and_source
from qbench.studies import compare as study
from qbench.studies.diagnosed import check_by_replay, from_the_fit
from qbench.studies.policies import JOB_BY_JOB, labelled, resolve_policies
from qbench.studies.real_time import about_costs, about_keys, about_period
from qbench.studies.what_if import WhatIf
from qbench.support.paths import check_output
from qbench.support.progress import Progress, quiet
from qbench.views import compare as view
from qbench.views.text import Block
from qenv import InputError
from qenv.support.budgets import TrainingBudget
from qenv.support.files import PathLike
from qenv.support.validation import at, flag, seed_value

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result, study.Comparison):
    source: str | None

    def to_frame(self) -> "pd.DataFrame":
        """One row per policy, in the order given."""
        import pandas as pd

        columns = ["policy", "cost", "ci95", "gap", "method", *(["stable"] if self.scenario.long_run else [])]
        columns += ["real_cost", "real_ci95"] if self.real else []
        return pd.DataFrame(view.rows(self), columns=columns).astype(dict.fromkeys(("cost", "ci95", "gap"), float))

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from qbench.views.compare_page import write_report

        check_output(Path(path), self.source)
        write_report(Path(path), Path(self.source).name if self.source else "your scenario", self)

    def blocks(self) -> list[Block]:
        return view.blocks(self, self.source)

    def _document(self) -> dict[str, Any]:
        return {"scenario": self.source} | view.to_dict(self)


def compare(
    scenario: Any,
    policies: Any = None,
    *,
    tune: bool = False,
    exact: bool | None = None,
    tolerance: float | None = None,
    episodes: int | None = None,
    seconds: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    period: Any = None,
    long_run: bool = False,
    demand: Any = None,
    durations: Any = None,
    progress: Progress = quiet,
) -> Comparison:
    """How far each policy is from optimal: exactly if that is quick, and otherwise by simulation.

    For a scenario in real units, each policy's cost under the real durations stands beside its gap in the model.

    Args:
        scenario: A built-in name, a path, a dict, a `qenv.Scenario` or the result of `fit`.
        policies: One, a list, or a mapping from labels; by default, the usual rules and ``pretrained``. Each is a name
            as on the command line, an object with ``allocate``, ``predict`` or ``start``, or a callable that takes the
            scenario and returns one.
        tune: Whether to add the searches ``tuned``, ``idle-aware:tuned`` and ``max-weight:tuned``.
        exact: True to solve however long that takes, False to simulate, and None to choose.
        tolerance: For exact costs, as in `baselines.solve`.
        episodes: For simulated costs. The default depends on the scenario.
        seconds: How long ``ppo`` trains.
        steps: The same, in steps.
        seed: For simulations, searches and training.
        period: The length of a period, such as ``"1h"``, if the scenario lacks it.
        long_run: Whether to count the cost per period in the long run, whatever the scenario's objective.
        demand: What if arrivals were so many times as frequent: a factor, or a mapping of those by class. The result
            then stands beside today's, with a paired interval.
        durations: The same for durations.
        progress: Called with a message, and the share of that step that is done or None.

    Example:
        >>> qbench.compare("two-server", ["cmu", "idle-avoid"]).to_frame()["gap"].round(3).tolist()
        [0.31, 0.001]
    """
    scenario, source = scenario_and_source(scenario, long_run)
    scenario = in_real_time(scenario, period)
    episodes = checked_episodes(episodes)
    policies, left_out = study.default_policies(scenario, episodes) if policies is None else (policies, [])
    wanted = labelled(policies)
    if exact is False and tolerance is not None:
        raise InputError("--tolerance is for exact costs, so it does not go with --simulate")
    if at("tune", flag, tune):
        wanted |= labelled(registry.SEARCHES)
    result = study.compare(
        scenario,
        resolve_policies(wanted, scenario, JOB_BY_JOB),
        exact=None if exact is None else at("exact", flag, exact),
        tolerance=checked_tolerance(tolerance),
        episodes=episodes,
        seed=at("seed", seed_value, seed),
        budget=TrainingBudget(seconds, steps),
        what_if=WhatIf.given(scenario, demand, durations),
        progress=progress,
    )
    command = f"qbench replay LOG --scenario {shlex.quote(source or 'SCENARIO')} --holdout 0.4"
    diagnostics = (
        *from_the_fit(scenario),
        *about_costs(scenario),
        *about_keys(scenario),
        *result.diagnostics,
        *left_out,
        *about_period(scenario),
        *check_by_replay(scenario, command),
    )
    return Comparison(**vars(replace(result, diagnostics=diagnostics)), source=source)
