"""``qbench train``."""

from pathlib import Path
from typing import Annotated

import typer

import qbench
from qbench.cli import terminal
from qbench.cli.options import Json, LongRun, Seconds, Seed, Source, Steps, numbers


def train(
    source: Source,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the agent and its checkpoints.")],
    seconds: Seconds = None,
    steps: Steps = None,
    seed: Seed = 0,
    start: Annotated[
        str | None,
        typer.Option(metavar="POLICY", help="Start from pretrained, a rule, or an agent's folder, not from scratch."),
    ] = None,
    setting: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change one of agents.Settings.")
    ] = None,
    tensorboard: Annotated[Path | None, typer.Option(metavar="DIR", help="Also log for TensorBoard.")] = None,
    long_run: LongRun = False,
    json: Json = False,
) -> None:
    """Train a PPO agent and save it.

    After Ctrl-C or a kill, the same command resumes from the last checkpoint.

    Example: qbench train long-stays --out runs/long-stays --seconds 60
    """
    with terminal.working(resumable=True) as progress:
        from qbench.support.paths import check_output
        from qenv.scenario.catalog import load_scenario, with_objective

        scenario = with_objective(load_scenario(source), long_run)
        check_output(out, folder=True)
        import agents
        from agents.training import CHECKPOINT
        from qbench.studies.policies import training_progress
        from qbench.views import train as view

        settings = agents.Settings.parse(numbers("--set", setting))
        if (out / CHECKPOINT).exists():
            typer.echo("Resuming from the last checkpoint.", err=True)
        report = training_progress(progress)
        agent = agents.train(
            scenario,
            seed,
            seconds,
            steps,
            start=start,
            settings=settings,
            out=out,
            tensorboard=tensorboard,
            progress=report,
        )
        result = qbench.compare(scenario, {str(out): agent}, seed=seed, progress=progress)
    if json:
        terminal.show_json(view.to_dict(agent, result, out))
    else:
        terminal.show(*view.blocks(agent, result, out))
