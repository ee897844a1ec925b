"""The commands about whole systems: stability, staff, paper and sweep."""

from pathlib import Path
from typing import Annotated

import typer

from qbench.cli import terminal
from qbench.cli.terminal import Episodes, Json, Plot, Seed, Source, say, show_json, show_table


def stability(source: Source, plot: Plot = None, json: Json = False) -> None:
    """Say whether any policy can keep up in the long run, and by what margin.

    For two classes it also draws the maximum stability region.

    Example: qbench stability awkward-fit --plot region.png
    """
    with terminal.working():
        from baselines import region
        from qbench.views import stability as words
        from qenv import load_scenario

        scenario = load_scenario(source)
        terminal.check_plot(plot, source)
        if reason := region.why_not_defined(scenario):
            text = f"The stability region has no meaning for this scenario: {reason}. Try qbench staff."
            show_json({"applies": False, "verdict": text}) if json else say(text)
            return
        result = region.stability(scenario)
        corners = region.stability_region(scenario) if plot or len(scenario.classes) == 2 else None
        if plot and corners is not None:
            words.write_plot(plot, scenario, result, corners)
    verdict = words.verdict(scenario, result)
    if json:
        mix = [configuration._asdict() for configuration in result.mix]
        head = {"applies": True, "stable": result.stable, "load": result.load, "classes": scenario.names}
        show_json(head | vars(result) | {"mix": mix, "region": corners, "verdict": " ".join(verdict)})
        return
    say(*verdict)
    if result.mix:
        say("", "This mix of configurations, in jobs served, carries the most arrivals:")
        show_table(["share of time", *scenario.names], [[f"{c.share:.1%}", *c.served] for c in result.mix], left=())
    if corners is not None:
        print(words.sketch(scenario, result, corners))
    say(*[f"Wrote {plot}"] * bool(plot))


def staff(
    source: Source,
    price: Annotated[
        list[str] | None,
        typer.Option(metavar="[RESOURCE=]X", help="The price per server and period. Unpriced resources stay fixed."),
    ] = None,
    max_wait: Annotated[
        list[str] | None, typer.Option(metavar="[CLASS=]X", help="A target for the mean wait, in periods.")
    ] = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="[RESOURCE=]LOW:HIGH[:STEP]", help="By default, half to twice today's."),
    ] = None,
    shifts: Annotated[
        list[str] | None,
        typer.Option(metavar="[RESOURCE=]8,8,8", help="Shift lengths; by default, runs of equal capacity."),
    ] = None,
    policy: Annotated[str | None, typer.Option(metavar="P", help="By default, the rule that is best today.")] = None,
    overtime: Annotated[
        float, typer.Option(help="The price of a server held beyond a shift's capacity, as a multiple.")
    ] = 1.5,
    exhaustive: Annotated[bool, typer.Option("--exhaustive", help="Try every plan, however many.")] = False,
    episodes: Episodes = None,
    seed: Seed = 0,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Show cost and waiting against capacity; with a price or a target, recommend a capacity.

    Example: qbench staff icu-shifts --price nurses=8 --price beds=2 --plot staff.png
    """
    with terminal.working() as progress:
        from qbench.studies.staff import plans
        from qbench.studies.staff.study import Study
        from qbench.views import staff as presentation
        from qenv import InputError
        from qenv.scenario.catalog import describe, load_scenario
        from qenv.support import limits
        from qenv.support.errors import choices
        from qenv.support.validation import at, number

        def numbers(option: str, given: dict[str, str]) -> dict[str, float]:
            return {key: at(option, number(0, limits.COST), terminal.as_number(text)) for key, text in given.items()}

        scenario = load_scenario(source)
        terminal.check_plot(plot, source)
        prices = numbers("--price", plans.by_resource(scenario, "--price", terminal.assignments("--price", price, "")))
        targets = numbers("--max-wait", terminal.assignments("--max-wait", max_wait, ""))
        for name in targets.keys() - {"", *scenario.names}:
            raise InputError(f"--max-wait: there is no class {name!r}. {choices(name, scenario.names)}")
        found = plans.find_shifts(
            scenario, terminal.assignments("--range", ranges, ""), terminal.assignments("--shifts", shifts, "")
        )
        overtime = at("--overtime", number(0, 1000), overtime)
        result = Study(scenario, found, prices, targets, policy, episodes, seed, overtime, progress).run(exhaustive)
        if plot:
            presentation.write_plot(plot, result)
    if json:
        show_json(presentation.to_dict(result))
        return
    say(
        f"{source}: {describe(scenario)}",
        f"Simulated under {result.policy}, {result.episodes:,} episodes a row, with 95% intervals. "
        "Waits are in periods.",
    )
    for resource in result.curves:
        show_table(*presentation.curve_table(result, resource))
    say(f"Today {presentation.bottleneck_words(result.bottleneck)}.")
    if result.recommendation:
        show_table(*presentation.plan_table(result, targets))
        say(*presentation.verdict(result, bool(targets)))
    else:
        say("For a recommendation, give --price or --max-wait.")
    say(*[f"Wrote {plot}"] * bool(plot))


def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for plots, tables and the page.")],
    figure: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="3 and 5 to 13 are the paper's; 14 (scaling) and 15 (PPO) are ours."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Use fewer points.")] = False,
    json: Json = False,
) -> None:
    """Recompute the paper's experiments, and set each of its claims beside our number.

    Without --figure, it makes the figures that the folder does not hold yet.

    Example: qbench paper --quick --out runs/paper
    """
    with terminal.working(resumable=True) as progress:
        from qbench.views.paper import PAGE, run

        terminal.check_output(out, folder=True)
        result = run(out, figure or (), quick, progress)
    if json:
        claims = {key: [claim._asdict() for claim in rows] for key, rows in result.claims.items()}
        show_json(vars(result) | {"claims": claims, "page": str(out / PAGE)})
        return
    for words, numbers in (
        ("Made", result.made),
        ("Kept", result.kept),
        ("Left out, for want of the rl extra,", result.needs_rl),
    ):
        say(*[f"{words} figure{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}."] * bool(numbers))
    say(f"Open {out / PAGE}")


def sweep(
    plan: Annotated[Path, typer.Argument(metavar="PLAN.toml", help="Scenarios, a grid, policies and seeds.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    workers: Annotated[int | None, typer.Option(min=1, metavar="N", help="Run on a local Dask cluster.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    json: Json = False,
) -> None:
    """Run scenarios × parameter grids × policies × seeds.

    Each cell is saved as it ends, and a rerun does only what is missing. The exit status is 1 if any failed.

    Example: qbench sweep scripts/sweep.toml --out runs/sweep --workers 2
    """
    with terminal.working(resumable=True) as progress:
        from qbench.studies.sweep.plan import load_plan
        from qbench.studies.sweep.run import RESULTS, SUMMARY, run

        cells = load_plan(plan)
        terminal.check_output(out, folder=True)
        result = run(cells, out, workers, scheduler, progress)
    failed = result.table[result.table["status"] != "ok"]
    failures = failed[["scenario", "policy", "seed", "error"]]
    if json:
        counts = {"cells": len(cells), "computed": result.computed, "reused": len(cells) - result.computed}
        paths = {"results": str(out / RESULTS), "summary": str(out / SUMMARY)}
        show_json(counts | paths | {"failed": len(failed), "failures": failures.to_dict("records")})
    else:
        say(
            f"{len(cells):,} cells: {result.computed:,} computed, {len(cells) - result.computed:,} "
            f"reused, {len(failed):,} failed."
        )
        shown = result.summary.head(40).drop(columns=["reference_kind", "reference", "gap_ci95"])
        shown["gap"] = shown["gap"].map("{:z.2%}".format, na_action="ignore")
        show_table(
            list(shown),
            [
                [f"{v:.6g}" if isinstance(v, float) else v for v in row]
                for row in shown.astype(object).fillna("").to_numpy()
            ],
        )
        say(*(f"Failed: {s}, {p}, seed {n}: {error}" for s, p, n, error in failures.head(10).to_numpy()))
        say(
            f"Wrote {out / RESULTS} and {out / SUMMARY}" + " (the first 40 rows are above)" * (len(result.summary) > 40)
        )
    raise typer.Exit(1 if len(failed) else 0)
