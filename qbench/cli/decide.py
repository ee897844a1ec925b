"""``qbench decide``."""

from typing import Annotated

import typer

from qbench.cli import terminal
from qbench.cli.options import Json, LongRun, Seconds, Seed, Source, Steps, policy_help


def decide(
    source: Source,
    jobs: Annotated[str, typer.Option(metavar="3,1", help="Jobs present per class, served or waiting.")],
    policy: Annotated[str, typer.Option(metavar="P", help=policy_help())] = "idle-avoid",
    busy: Annotated[str | None, typer.Option(metavar="1,0", help="Those already in service.")] = None,
    period: Annotated[int, typer.Option(help="The period, from 0.")] = 0,
    seconds: Seconds = None,
    steps: Steps = None,
    seed: Seed = 0,
    long_run: LongRun = False,
    json: Json = False,
) -> None:
    """Say whom to serve right now.

    Example: qbench decide two-server --policy optimal --jobs 3,1
    """
    with terminal.working() as progress:
        import numpy as np

        from qbench.studies import decide as study
        from qbench.studies.policies import resolve_policy
        from qbench.views import decide as view
        from qenv.periods.policy import checked_period
        from qenv.scenario.catalog import load_scenario, with_objective
        from qenv.scenario.model import model_of
        from qenv.support import limits
        from qenv.support.budgets import TrainingBudget
        from qenv.support.validation import BadValue, at, whole

        scenario = with_objective(load_scenario(source), long_run)

        def counts(name: str, text: str) -> np.ndarray:
            if text.count(",") + 1 != len(scenario.names):
                raise BadValue(text, f"must be one count for each of {', '.join(scenario.names)}, with commas", name)
            return np.array([at(name, whole(0, limits.JOBS), part) for part in text.split(",")])

        present = counts("--jobs", jobs)
        started = np.zeros_like(present) if busy is None else counts("--busy", busy)
        checked_period(model_of(scenario), period, "--period")
        named = resolve_policy(policy, policy, scenario)
        chosen = named.build(scenario, seed, TrainingBudget(seconds, steps), progress)
        result = study.decide(scenario, named, chosen, period, present, started)
    if json:
        terminal.show_json(view.to_dict(result))
    else:
        terminal.show(*view.blocks(result))
