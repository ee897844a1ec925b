"""The options that several commands share."""

import dataclasses
import functools
import importlib.util
import inspect
import itertools
import runpy
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from qbench.logs.options import Options, flag

Source = Annotated[str, typer.Argument(metavar="SCENARIO", help="A built-in name, or a TOML or JSON file.")]
LogFile = Annotated[
    Path,
    typer.Argument(metavar="LOG", help="CSV, TSV, Excel, JSON, JSON Lines, Parquet, sacct or SWF; gzipped or not."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]
Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, metavar="N", help="Seed for everything random.")]
Seconds = Annotated[float | None, typer.Option(help="Train PPO for this long (60 by default).")]
Steps = Annotated[int | None, typer.Option(help="Train PPO for this many steps instead, reproducibly.")]
Episodes = Annotated[int | None, typer.Option(min=2, metavar="N", help="Episodes per simulation.")]
LongRun = Annotated[bool, typer.Option("--long-run", help="Count the cost per period of a system that runs for ever.")]
Tolerance = Annotated[
    float | None, typer.Option(metavar="1e-4", help="Cap the queues, with a proven error below this share of the cost.")
]
Period = Annotated[str | None, typer.Option(metavar="1h", help="The length of a period; by default, the scenario's.")]
Demand = Annotated[
    list[str] | None, typer.Option(metavar="[CLASS=]1.15", help="What if arrivals were so many times as frequent.")
]
Durations = Annotated[
    list[str] | None, typer.Option(metavar="[CLASS=]0.9", help="What if durations were so many times as long.")
]
Plot = Annotated[Path | None, typer.Option(metavar="F.png", help="Also write a plot: .png, .svg or .pdf.")]
Report = Annotated[Path | None, typer.Option(metavar="F.html", help="Also write a self-contained page.")]


class Command(TyperCommand):
    """It warns of two values for an option that takes one. The last counts, since scripts override options that way."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = list(args)
        rest = super().parse_args(ctx, args)
        words = [part for word in given for part in (word.split("=", 1) if word.startswith("--") else [word])]
        for param in self.params:
            if not (param.multiple or getattr(param, "is_flag", True)):
                warn_if_repeated(
                    param.opts[0], [value for word, value in itertools.pairwise(words) if word in param.opts]
                )
        return rest


def warn_if_repeated(name: str, values: Sequence[str]) -> None:
    if len(set(values)) > 1:
        given_as = f"{name} is given twice, as {' and '.join(map(ascii, values))}"
        typer.echo(f"Warning: {given_as}. It takes one value, so only {values[-1]!a} is used.", err=True)


def option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


@functools.cache
def _registry() -> dict[str, Any]:
    """`baselines.registry` without its package, whose imports would take ``--help`` from 0.1 s to over 1 s."""
    package = importlib.util.find_spec("baselines")
    assert package is not None and package.origin is not None
    return runpy.run_path(str(Path(package.origin).with_name("registry.py")))


def policy_help(job_level: bool = False) -> str:
    registry = _registry()
    places = [registry["EVERYWHERE"], registry["STUDIES"]]
    if job_level:
        places.append(registry["REPLAY"])
    names = ", ".join(f"{name} ({description})" for name, description in registry["spellings"](*places).items())
    return (
        f"{names}; your own as FILE.py:NAME or MODULE:NAME; or the folder of a saved agent. "
        f"A rule can be followed by {registry['modifier_help']()}."
    )


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command that ends in ``**options`` one option for each field of `Options`."""
    own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
    annotations = {}
    for field in dataclasses.fields(Options):
        kind = list[str] if field.metadata["many"] else str
        described = option(field.metadata["metavar"], field.metadata["help"], flag(field.name))
        annotations[field.name] = Annotated[kind | None, described]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in annotations.items()
    ]
    vars(command)["__signature__"] = inspect.Signature([*own, *added])
    command.__annotations__.update(annotations)
    return command


def assignments(name: str, items: Sequence[str] | None, default_key: str | None = None) -> dict[str, str]:
    """The NAME=VALUE pairs of a repeated option."""
    from qenv.support.errors import InputError, quoted

    pairs: dict[str, str] = {}
    for item in items or ():
        key, equals, value = item.rpartition("=")
        if not equals and default_key is None:
            raise InputError(f"{name} {quoted(item)}: must be NAME=VALUE")
        key = key if equals else str(default_key)
        if pairs.setdefault(key, value) != value:
            whose = f" for {quoted(key)}" if key else ""
            raise InputError(f"{name} is given twice{whose}, as {quoted(pairs[key])} and {quoted(value)}. Keep one")
    return pairs


def numbers(name: str, items: Sequence[str] | None, default_key: str | None = None) -> dict[str, float | str]:
    """The same, as numbers. Text that is no number is passed on, for the next check to word the refusal."""
    found: dict[str, float | str] = {}
    for key, text in assignments(name, items, default_key).items():
        try:
            found[key] = float(text)
        except ValueError:
            found[key] = text
    return found
