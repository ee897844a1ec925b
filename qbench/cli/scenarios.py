"""``qbench scenarios``."""

from typing import Annotated

import typer

from qbench.cli import terminal
from qbench.cli.options import (
    Json,
)


def scenarios(
    name: Annotated[str | None, typer.Argument(help="Print this one, as a starting point.")] = None, json: Json = False
) -> None:
    """List the built-in scenarios with their benchmark suites, or print one.

    Example: qbench scenarios two-server > mine.toml
    """
    with terminal.working():
        from qbench.studies.benchmark.suites import suite_of
        from qenv.scenario.catalog import builtin_scenarios, builtin_text, describe, load_scenario

        texts = {each: builtin_text(each) for each in ([name] if name else builtin_scenarios())}
    if name and json:
        terminal.show_json(load_scenario(name).to_dict())
        return
    if name:
        print(texts[name], end="")
        return
    rows = [
        {
            "name": each,
            "system": describe(load_scenario(each)),
            "description": text.splitlines()[0].lstrip("# "),
            "suite": suite_of(each),
        }
        for each, text in texts.items()
    ]
    if json:
        terminal.show_json({"scenarios": rows})
        return
    for row in rows:
        suite = f"; suite {row['suite']}" if row["suite"] else ""
        print(f"{row['name']:<15}{row['description']}\n{'':<15}({row['system']}{suite})")
