"""What a release offers its users, as sets of words. It reads any release, through public names alone."""

import dataclasses
import importlib
import inspect
import json
import re
import tomllib
from pathlib import Path

import gymnasium
import pandas as pd
import typer.main
from typer.testing import CliRunner

from qbench.cli import app

PACKAGES = ("qenv", "baselines", "agents", "qbench")
RUNS = {
    "scenarios": "scenarios",
    "one scenario": "scenarios two-server",
    "compare": "compare backlog --policy cmu --policy max-weight:tuned --policy random --episodes 9",
    "compare by simulation": "compare two-server --simulate --policy cmu --policy fluid --episodes 9",
    "solve": "solve two-server",
    "decide": "decide two-server --jobs 3,1",
    "stability": "stability two-server",
    "stability without meaning": "stability icu-shifts",
    "staff": "staff two-server --price 1 --range 2:3 --policy cmu --episodes 20",
    "fit": "fit log.csv --period 1h --servers 4 --horizon 5 --out fitted.toml",
    "replay": "replay log.csv --scenario fitted.toml --policy fcfs --out jobs.csv",
    "sweep": "sweep plan.toml --out swept",
    "train": "train backlog --steps 300 --set evaluation_periods=100 --out agent",
    "compare in the long run": "compare two-pool --policy cmu --policy cmu+cap:big=0 --episodes 9",
    "replay with a holdout": "replay log.csv --scenario fitted.toml --policy fcfs --policy tuned --holdout 0.4",
    "staff by replay": "staff fitted.toml --log log.csv --max-wait 1h --within 1h=90%",
    "paper": "paper --quick --figure 7 --out paper",
}
TABLES = ["jobs.csv", "swept/results.csv", "swept/summary.csv", "agent/curve.csv", "paper/figure-7.csv"]


def parameters(function):
    """As they would be written, without types."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    words = [f"keyword {p}" if p.kind is p.KEYWORD_ONLY else f"{i} {p}" for i, p in enumerate(bare)]
    return [re.sub(r" at 0x\w+", "", word) for word in words]


def python_names():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            value, title = getattr(module, name), f"{package}.{name}"
            if not inspect.isclass(value):
                found[title] = parameters(value)
                continue
            found[title] = [f"is a {base.__name__}" for base in value.__mro__[1:] if issubclass(base, Exception)]
            found[title] += list(getattr(value, "model_fields", ()))
            if dataclasses.is_dataclass(value):
                found[title] += [field.name for field in dataclasses.fields(value)]
            for member in dir(value):
                attribute = inspect.getattr_static(value, member, None)
                function = attribute.fget if isinstance(attribute, property) else attribute
                is_public = member[0] != "_" or (member == "__init__" and name.endswith(("Env", "Actions")))
                if is_public and inspect.isfunction(function) and function.__module__.startswith(PACKAGES):
                    found[f"{title}.{member}"] = [] if function is not attribute else parameters(function)
    return found


def options():
    def words(command):
        return sorted(
            f"{word} = {p.default}" if word.startswith("-") else f"argument {i}"
            for i, p in enumerate(command.params)
            for word in (*p.opts, *p.secondary_opts)
        )

    program = typer.main.get_command(app)
    return {"qbench": words(program)} | {name: words(command) for name, command in program.commands.items()}


def keys(value, path=""):
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in (f"{path}.{name}", *keys(item, f"{path}.{name}"))}
    return {key for item in value for key in keys(item, f"{path}[]")} if isinstance(value, list) else set()


def outputs():
    """JSON keys and CSV columns. This writes into the current folder."""
    Path("log.csv").write_text("submit_s,duration_s,gpus\n" + "".join(f"{i * 3000},7000,1\n" for i in range(50)))
    Path("plan.toml").write_text('scenarios = ["backlog"]\npolicies = ["cmu"]\n[grid]\nhorizon = [2, 0]')
    found = {}
    for title, command in RUNS.items():
        found[title] = sorted(keys(json.loads(CliRunner().invoke(app, [*command.split(), "--json"]).stdout)))
    return found | {table: list(pd.read_csv(table)) for table in TABLES}


def entry_points():
    root = Path(importlib.import_module("qenv").__file__).parent.parent
    project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    spec = gymnasium.spec("ResourceQueue-v0")
    replay = gymnasium.spec("ResourceQueueReplay-v0")
    found = {spec.id: [spec.entry_point, spec.vector_entry_point], replay.id: [replay.entry_point]}
    return found | {"qbench": [project["scripts"]["qbench"]]}
