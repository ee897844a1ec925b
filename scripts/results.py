"""Regenerate the tables of policies in docs/results.md:  make results

Each run uses one core and is saved as it ends, so this can be stopped and continued. Run nothing else meanwhile:
budgets are in seconds.
"""

import argparse
import functools
import math
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from results_runs import LARGE, LONG_RUN, MEDIUM, ROOT, TOLERANCE, Result, Run, ci95, measure, write_whole

import baselines
import qenv

SEEDS = (0, 1, 2)
RULES = ("idle-avoid", "fluid", "tuned")
LEARNERS = {"stock": "Stock MaskablePPO", "ppo": "Our PPO"}

Results = dict[tuple[str, int], Result]  # of one scenario, by policy and seed


class Table(NamedTuple):
    scenarios: tuple[str, ...]
    seconds: float
    learners: tuple[str, ...] = tuple(LEARNERS)
    seeds: tuple[int, ...] = SEEDS
    digits: int = 2  # of our PPO's gaps

    def runs(self) -> list[Run]:
        fixed = RULES if self.scenarios == LARGE else ("optimal", *RULES)
        runs = [Run(name, policy) for policy in fixed for name in self.scenarios]
        learned = [(policy, seed) for seed in self.seeds for policy in self.learners]
        return runs + [Run(name, *each, self.seconds) for each in learned for name in self.scenarios]


def all_tables() -> dict[str, Table]:
    finite = [name for name in qenv.builtin_scenarios() if not qenv.load_scenario(name).long_run]
    extended = sorted(path.stem for path in (ROOT / "tests/data/extended").glob("*.toml"))
    return {
        "small": Table(tuple(name for name in finite if name not in (*MEDIUM, *LARGE)), 60, digits=3),
        "medium": Table(MEDIUM, 120),
        "large": Table(LARGE, 600),
        "long-run": Table(LONG_RUN, 120),
        "random": Table(tuple(f"random-medium-{i}" for i in range(5)), 120, ("ppo",)),
        "others": Table((*extended, *(f"random-small-{i}" for i in range(10))), 60, ("ppo",), (0,), digits=3),
    }


def gap(results: Results, policy: str, seed: int = 0) -> float:
    return float(results[policy, seed]["cost"] / results["optimal", 0]["cost"] - 1)


def by_cost(results: Results, policy: str, seeds: tuple[int, ...]) -> list[int]:
    return sorted(seeds, key=lambda seed: results[policy, seed]["cost"])


def gap_cell(results: Results, policy: str, seed: int, digits: int) -> str:
    result, share = results[policy, seed], gap(results, policy, seed)
    if not math.isfinite(share):
        return "may be unstable"
    if result.get("ci95"):
        interval = result["ci95"] / results["optimal", 0]["cost"]
        digits = 2 if interval < 0.002 else 1
        return f"{share:z,.{digits}%} ± {interval:.{digits}%}"
    return f"{0 if -TOLERANCE < share < 0 else share:,.{digits}%}"  # Within the tolerance, nothing beats the optimum.


def change_cell(results: Results, policy: str, seed: int, digits: int) -> str:
    base = np.array(results["tuned", 0]["costs"])
    change = (results[policy, seed]["costs"] - base) / base.mean()
    return f"{change.mean():+z,.1%} ± {ci95(change):.1%}"


def row(table: Table, name: str, results: Results) -> dict[str, str]:
    cells, cell = {"Scenario": f"`{name.removesuffix('.long-run')}`"}, gap_cell
    if name in LARGE:
        cells["Fluid bound"], cell = f"{baselines.fluid_bound(name):,.0f}", change_cell
    if name in LONG_RUN:
        cells["Optimum"] = f"{results['optimal', 0]['cost']:,.3f}"
    for rule in RULES:
        cells[f"`{rule}`"] = cell(results, rule, 0, 2)
    if name in LARGE:
        cells["`tuned`"] = f"{results['tuned', 0]['cost']:,.0f}"
    for policy in table.learners:
        seeds, digits = by_cost(results, policy, table.seeds), table.digits if policy == "ppo" else 2
        median, worst = (cell(results, policy, seed, digits) for seed in (seeds[len(seeds) // 2], seeds[-1]))
        cells[LEARNERS[policy]] = median if len(seeds) == 1 else f"{median} ({worst.partition(' ±')[0]})"
    return cells


def markdown(table: Table, found: dict[str, Results]) -> str:
    rows = [row(table, name, found[name]) for name in table.scenarios]
    lines = (list(rows[0]), ["---", *["---:"] * (len(rows[0]) - 1)], *(list(each.values()) for each in rows))
    text = f"Trained for {table.seconds:g} s.\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
    if table.scenarios in (MEDIUM, LARGE):
        text += "\n" + "".join(f"- On `{name}`, `tuned` is `{found[name]['tuned', 0]['name']}`.\n" for name in found)
    return text


def draw(found: dict[str, Results], path: Path) -> None:
    names = sorted(found, key=lambda name: -gap(found[name], "tuned"))
    rule, tuned = ([100 * gap(found[name], policy) for name in names] for policy in ("idle-avoid", "tuned"))
    stock, ours = (
        [100 * gap(found[name], policy, by_cost(found[name], policy, SEEDS)[1]) for name in names]
        for policy in LEARNERS
    )
    figure = Figure(figsize=(8, 3.9), layout="constrained")
    axes = figure.add_subplot(xlabel="exact cost above the optimum (%)")
    axes.plot(rule, names, "o", color="#0072B2", markersize=11, label="the paper's rule (idle-avoid)")
    axes.plot(stock, names, "s", color="#888888", markersize=8, fillstyle="none", label="stock MaskablePPO")
    axes.plot(tuned, names, "^", color="#E69F00", markersize=8, label="tuned")
    axes.plot(ours, names, "X", color="#6A3D9A", markersize=6, label="our PPO")
    axes.invert_yaxis()
    axes.grid(color="#E8E8E8")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=130)


def measure_all(table: Table, folder: Path, jobs: int) -> dict[str, Results]:
    found: dict[str, Results] = {name: {} for name in table.scenarios}
    runs = table.runs()
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for run, result in zip(runs, pool.map(functools.partial(measure, folder=folder), runs), strict=True):
            found[run.scenario][run.policy, run.seed] = result
    return found


def main() -> None:
    tables = all_tables()
    parser = argparse.ArgumentParser(description="Regenerate the tables in docs/results.md.")
    parser.add_argument("--seconds", type=float, help="training budget on small scenarios")
    parser.add_argument("--medium-seconds", type=float, help="on medium ones")
    parser.add_argument("--large-seconds", type=float, help="on large ones")
    parser.add_argument("--long-run-seconds", type=float, help="and in the long run")
    parser.add_argument("--only", nargs="+", choices=list(tables), help="leave the other tables as they are")
    parser.add_argument("--jobs", type=int, default=multiprocessing.cpu_count(), help="runs at a time")
    parser.add_argument("--out", type=Path, default=ROOT / "runs/results", help="delete it to start afresh")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", help="the folder with results.md")
    args = parser.parse_args()

    budgets = dict.fromkeys(("small", "others"), args.seconds) | dict.fromkeys(
        ("medium", "random"), args.medium_seconds
    )
    budgets |= {"large": args.large_seconds, "long-run": args.long_run_seconds}
    wanted = args.only or list(tables)
    args.out.mkdir(parents=True, exist_ok=True)
    for name, usual in tables.items():
        if name in wanted:
            table = usual._replace(seconds=budgets[name] or usual.seconds)
            found = measure_all(table, args.out, args.jobs)
            page = args.docs / "results.md"
            place = rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)"
            text = re.sub(place, rf"\g<1>{markdown(table, found)}\2", page.read_text(encoding="utf-8"), flags=re.DOTALL)
            write_whole(page, text)
            if name == "small":
                draw(found, args.docs / "gaps.png")
            print(f"Wrote the table '{name}' in {page}.", flush=True)


if __name__ == "__main__":
    main()
