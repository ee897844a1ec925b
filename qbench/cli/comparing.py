"""The commands about policies: scenarios, compare, solve, train and decide."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qbench.cli import terminal
from qbench.cli.terminal import Episodes, Json, Report, Seconds, Seed, Source, Steps, say, show_json, show_table

if TYPE_CHECKING:
    from qbench.studies.decisions import Dilemma, Window
    from qenv import Policy, Scenario

POLICY_HELP = (
    "cmu, idle-aware:GAMMA, idle-avoid, max-weight[:BETA], cmu-theta, priority:A>B, most-servers-first, random, "
    "fluid, optimal, idle-aware:tuned, max-weight:tuned, ppo (train now), or the folder of a saved agent."
)


def scenarios(
    name: Annotated[str | None, typer.Argument(help="Print this one, as a starting point.")] = None, json: Json = False
) -> None:
    """List the built-in scenarios, or print one.

    Example: qbench scenarios two-server > mine.toml
    """
    with terminal.working():
        from qenv.scenario.catalog import builtin_scenarios, builtin_text, describe, load_scenario

        texts = {each: builtin_text(each) for each in ([name] if name else builtin_scenarios())}
    if name:
        show_json(load_scenario(name).to_dict()) if json else print(texts[name], end="")
        return
    rows = [[each, describe(load_scenario(each)), text.splitlines()[0].lstrip("# ")] for each, text in texts.items()]
    if json:
        show_json({"scenarios": [dict(zip(("name", "system", "description"), row, strict=True)) for row in rows]})
        return
    for each, system, description in rows:
        print(f"{each:<15}{description}\n{'':<15}({system})")


def compare(
    source: Source,
    policy: Annotated[
        list[str] | None, typer.Option(metavar="P", help=f"Repeat for each; the rules by default. {POLICY_HELP}")
    ] = None,
    tune: Annotated[bool, typer.Option("--tune", help="Add idle-aware and max-weight, each tuned.")] = False,
    exact: Annotated[
        bool | None, typer.Option("--exact/--simulate", help="By default, exact if that is quick.")
    ] = None,
    episodes: Episodes = None,
    seconds: Seconds = None,
    steps: Steps = None,
    seed: Seed = 0,
    report: Report = None,
    json: Json = False,
) -> None:
    """Show how far each policy is from optimal.

    Costs are exact where the solver fits, and simulated against the fluid bound where it does not.

    Example: qbench compare two-server --policy idle-avoid --policy ppo
    """
    with terminal.working() as progress:
        from qbench.studies import compare as study
        from qbench.studies.policies import TUNED, Budget, default_rules
        from qenv.scenario.catalog import describe, load_scenario

        scenario = load_scenario(source)
        terminal.check_output(report, source)
        names = [*(policy or default_rules(scenario)), *(TUNED if tune else ())]
        result = study.compare(
            scenario, names, exact=exact, episodes=episodes, seed=seed, budget=Budget(seconds, steps), progress=progress
        )
        if report:
            from qbench.views.compare_page import write_report

            progress("Writing the report", None)
            write_report(report, Path(source).name, result)
    if json:
        show_json({"scenario": source} | result.to_dict())
        return
    say(f"{source}: {describe(scenario)}")
    show_table(*result.table())
    say(result.method, *[f"Wrote {report}"] * bool(report))


def solve(
    source: Source,
    period: Annotated[int | None, typer.Option(help="Map this period; the middle one by default.")] = None,
    json: Json = False,
) -> None:
    """Find the optimal policy exactly, and show what it does.

    Example: qbench solve two-server --period 48
    """
    with terminal.working() as progress:
        import baselines
        from qbench.studies.decisions import common_dilemmas, window
        from qenv.scenario.catalog import describe, load_scenario
        from qenv.support.validation import at, whole

        scenario = load_scenario(source)
        period = at("--period", whole(0, scenario.horizon - 1), scenario.horizon // 2 if period is None else period)
        best = baselines.solve(scenario, progress=lambda share: progress("Solving", share))
        dilemmas = common_dilemmas(scenario, best.policy)
        view = window(scenario, period, best.policy, most=10) if len(scenario.classes) <= 2 else None
    if json:
        decisions = [
            vars(d)
            | {"choices": [dict(zip(("serve", "first_period", "last_period"), c, strict=True)) for c in d.choices]}
            for d in dilemmas
        ]
        summary = {"scenario": source, "cost": best.cost, "error_bound": best.error_bound}
        show_json(summary | {"classes": scenario.names, "decisions": decisions})
        return
    error = f" (± {best.error_bound:.1g} from truncating arrivals)" if best.error_bound else ""
    say(f"{source}: {describe(scenario)}", f"The optimal expected cost is {best.cost:,.4f}{error}.", "")
    say(f"Counts below are in the order {', '.join(scenario.names)}.")
    if view:
        _show_map(scenario, view, best.policy)
    _show_dilemmas(scenario, dilemmas)


def _counts(values: "list[int]") -> str:
    return ",".join(map(str, values))


def _show_map(scenario: "Scenario", view: "Window", policy: "Policy") -> None:
    say(f"Whom to serve in period {view.period}" + (":" if scenario.preemptive else ", if nobody is in service yet:"))
    second = (
        [f"{scenario.names[1]}: " * (j == 0) + str(n) for j, n in enumerate(view.jobs[0, :, -1])]
        if len(scenario.names) == 2
        else ["serve"]
    )
    rows = [
        [f"{scenario.names[0]}: {jobs}", *(_counts(cell) if cell[0] >= 0 else "" for cell in cells)]
        for jobs, cells in zip(view.jobs[:, 0, 0], view.decisions(policy).tolist(), strict=True)
    ]
    show_table(["jobs present", *second], rows)


def _show_dilemmas(scenario: "Scenario", dilemmas: "list[Dilemma]") -> None:
    if not dilemmas:
        say("In simulation it never has to choose: it starts every job that fits.")
        return
    say("The choices that it faces most often, in simulation:")
    rows = []
    for d in dilemmas:
        timed = "; ".join(
            f"{_counts(a)} in " + (f"periods {t}–{last}" if t < last else f"period {t}") for a, t, last in d.choices[:4]
        )
        serve = timed + "; …" * (len(d.choices) > 4) if len(d.choices) > 1 else _counts(d.choices[0][0])
        rows.append([_counts(d.jobs), *[_counts(d.busy)] * (not scenario.preemptive), f"{d.share:.1%}", serve])
    header = ["jobs", *["in service"] * (not scenario.preemptive), "of periods", "serve"]
    show_table(header, rows, left=(0, len(header) - 1))
    say("For any other state, use qbench decide --policy optimal.")


def train(
    source: Source,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the agent and its checkpoints.")],
    seconds: Seconds = None,
    steps: Steps = None,
    seed: Seed = 0,
    setting: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change one of agents.Settings.")
    ] = None,
    tensorboard: Annotated[Path | None, typer.Option(metavar="DIR", help="Also log for TensorBoard.")] = None,
    json: Json = False,
) -> None:
    """Train a PPO agent and save it.

    After Ctrl-C or a kill, the same command resumes from the last checkpoint.

    Example: qbench train long-stays --out runs/long-stays --seconds 60
    """
    with terminal.working(resumable=True) as progress:
        from qenv import load_scenario

        scenario = load_scenario(source)
        terminal.check_output(out, folder=True)
        import agents
        from agents.agent import MANIFEST
        from agents.training import CHECKPOINT
        from qbench.studies.compare import compare as measure
        from qbench.studies.policies import training_progress

        changes = {key: terminal.as_number(value) for key, value in terminal.assignments("--set", setting).items()}
        if (out / CHECKPOINT).exists():
            typer.echo("Resuming from the last checkpoint.", err=True)
        if (out / MANIFEST).exists():
            typer.echo(f"{out} already holds an agent. It will be replaced when training ends.", err=True)
        agent = agents.train(
            scenario, seed, seconds, steps, settings=agents.Settings.parse(changes), out=out,
            tensorboard=tensorboard, progress=training_progress(progress),
        )  # fmt: skip
        result = measure(scenario, [str(out.absolute())], seed=seed, progress=progress)
    last, row = agent.curve[-1], result.to_dict()["policies"][0]
    if json:
        run = {"out": str(out), "steps": last.steps, "seconds": last.seconds, "repaired": agent.training.repaired}
        show_json(run | row | {"policy": str(out), "reference": result.to_dict()["reference"]})
        return
    say(f"Trained for {last.steps:,} steps in {last.seconds:.0f} s, with {agent.training.repaired} repaired actions.")
    header, rows = result.table()
    show_table(header[:3], [[out, *rows[0][1:3]]])
    say(result.method, f"Saved the best checkpoint in {out}, with its learning curve as curve.csv.")


def decide(
    source: Source,
    jobs: Annotated[str, typer.Option(metavar="3,1", help="Jobs present per class, served or waiting.")],
    policy: Annotated[str, typer.Option(metavar="P", help=POLICY_HELP)] = "idle-avoid",
    busy: Annotated[str | None, typer.Option(metavar="1,0", help="Those already in service.")] = None,
    period: Annotated[int, typer.Option(help="The period, from 0.")] = 0,
    seconds: Seconds = None,
    steps: Steps = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Say whom to serve right now.

    Example: qbench decide two-server --policy optimal --jobs 3,1
    """
    with terminal.working() as progress:
        import numpy as np

        from qbench.studies import policies
        from qenv import load_scenario
        from qenv.scenario.model import real_capacity, real_needs
        from qenv.support import limits
        from qenv.support.validation import BadValue, at, whole

        scenario = load_scenario(source)

        def counts(option: str, text: str) -> np.ndarray:
            if text.count(",") + 1 != len(scenario.names):
                raise BadValue(text, f"must be one count for each of {', '.join(scenario.names)}, with commas", option)
            return np.array([[at(option, whole(0, limits.JOBS), part) for part in text.split(",")]])

        present = counts("--jobs", jobs)
        started = 0 * present if busy is None else counts("--busy", busy)
        at("--period", whole(0, scenario.horizon - 1), period)
        policies.check_name(policy, scenario)
        chosen = policies.build(policy, scenario, seed, policies.Budget(seconds, steps), progress)
        served = chosen.allocate(period, present, started)[0]
    use, capacity = served @ real_needs(scenario), real_capacity(scenario)[period]
    resources = list(zip(scenario.capacities, use.round(9), capacity, strict=True))
    if json:
        state = {"classes": scenario.names, "jobs": present[0], "busy": started[0], "allocation": served}
        usage = [{"resource": name, "used": used, "capacity": total} for name, used, total in resources]
        show_json({"policy": policy, "period": period, **state, "resources": usage})
        return
    say(f"In period {period}, {policy} serves {_counts(served.tolist())}:")
    columns = (scenario.names, present[0], served, served - started[0], present[0] - served)
    show_table(["class", "present", "serve", "of them new", "wait"], list(zip(*columns, strict=True)))
    say("That uses " + " and ".join(f"{used:g} of {total:g} {name}" for name, used, total in resources) + ".")
