"""Regenerate the tables of learned policies in docs/results.md:  make results

Each run uses one core and is saved as it ends, so this can be stopped and continued.
"""

import argparse
import functools
import json
import multiprocessing
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure
from sb3_contrib import MaskablePPO
from scipy import stats
from stable_baselines3.common.callbacks import ConvertCallback

import agents
import baselines
import qbench
import qenv

ROOT = Path(__file__).parent.parent
EPISODES, EVALUATION_SEED, RANDOM_SEED = 10_000, 1234, 2026
RULES = ("idle-avoid", "cmu-theta", "idle-aware:tuned", "max-weight:tuned")
MEDIUM = ("one-or-all", "small-cluster", "ward-week")
LARGE = ("gpu-cluster", "icu-shifts", "icu-week", "mass-casualty")
LONG_RUN = tuple(f"{name}.long-run" for name in ("bed-pool", "day-cycle", "half-nurse", "two-pool", "two-server"))
PPO_SEEDS = (0, 1, 2)
RULE_COLUMNS = ("`idle-avoid`", "Best index rule", "`fluid`")

Result = dict[str, Any]  # The policy's name, with its exact gap or else its episodes' costs.
Results = dict[tuple[str, int], Result]  # of one scenario, by policy and seed


class Run(NamedTuple):
    scenario: str
    policy: str
    seed: int = 0
    seconds: float = 0


def random_scenario(index: int) -> qenv.Scenario:
    """Two or three classes with awkward needs, at a nominal load from 0.5 to 1.1."""
    rng = np.random.default_rng([RANDOM_SEED, index])
    count, servers = int(rng.integers(2, 4)), int(rng.integers(2, 9))
    need, service = rng.integers(1, servers + 1, count), rng.uniform(0.1, 0.95, count)
    arrival = rng.dirichlet(np.full(count, 2)) * rng.uniform(0.5, 1.1) * servers * service / need
    waves = np.repeat(rng.uniform(0.4, 1.6, (count, 4)), 6, axis=1) if rng.random() < 0.4 else np.ones((count, 1))
    classes = [
        {
            "name": f"c{k}",
            "need": need[k],
            "arrival": (arrival[k] * waves[k]).clip(0, 1),
            "service": service[k],
            "cost": rng.uniform(0.5, 5),
            "initial": rng.integers(0, 4),
        }
        for k in range(count)
    ]
    top = {"servers": servers, "horizon": int(rng.integers(15, 51)), "preemptive": bool(rng.random() < 0.5)}
    return qenv.load_scenario(top | {"terminal_weight": 5, "classes": classes})


def scenario_of(name: str) -> qenv.Scenario:
    if name in LONG_RUN:
        return qenv.load_scenario(name.removesuffix(".long-run")).replace(objective="long-run")
    if name.startswith("random-"):
        return random_scenario(int(name.removeprefix("random-")))
    return qenv.load_scenario(name if name in qenv.builtin_scenarios() else ROOT / f"tests/data/extended/{name}.toml")


def stock_policy(scenario: qenv.Scenario, seed: int, seconds: float) -> qenv.Policy:
    """sb3-contrib's MaskablePPO with its defaults and gamma = 1, on one environment that repairs its actions."""
    deadline = time.monotonic() + seconds
    model = MaskablePPO("MlpPolicy", gym.make("ResourceQueue-v0", scenario=scenario), gamma=1, seed=seed)
    model.learn(10**12, callback=ConvertCallback(lambda *_: time.monotonic() < deadline))
    return qenv.as_policy(model, scenario)


def build(run: Run, scenario: qenv.Scenario, agent: Path) -> tuple[str, qenv.Policy]:
    """The policy and its name, which for a tuned rule shows the argument that won. Our ``agent`` is kept there."""
    name = run.policy
    if name == "stock":
        return name, stock_policy(scenario, run.seed, run.seconds)
    if name == "ppo":
        if not agent.exists():
            agents.train(scenario, steps=1)  # Loads the kernels before the clock starts.
            agents.train(scenario, run.seed, run.seconds).save(agent)
        return name, agents.load(agent)
    if name.endswith(":tuned"):
        name = qbench.compare(scenario, name, episodes=2, seed=run.seed).to_dict()["policies"][0]["tuned"]
    return name, baselines.make_policy(name, scenario)


def measure(run: Run, folder: Path) -> Result:
    path = folder / f"{run.scenario}_{run.policy.replace(':', '-')}_seed{run.seed}_{run.seconds:g}s.json"
    if not path.exists():
        torch.set_num_threads(1)
        qenv.set_threads(1)
        scenario = scenario_of(run.scenario)
        name, policy = build(run, scenario, path.with_suffix(".agent"))
        result: Result = {"format_version": 1, "name": name}
        if run.scenario in LARGE:
            result["costs"] = qenv.simulate(scenario, policy, EPISODES, EVALUATION_SEED).costs.tolist()
            print(*run, np.mean(result["costs"]), flush=True)
        else:
            result["gap"] = qbench.compare(scenario, policy, exact=True).to_dict()["policies"][0]["gap"]
            print(*run, result["gap"], flush=True)
        write_whole(path, json.dumps(result))
    return json.loads(path.read_text())


def write_whole(path: Path, text: str) -> None:
    """An interruption leaves no half-written file."""
    draft = path.with_name(path.name + ".part")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def best_rule_gap(results: Results) -> float:
    return min(results[rule, 0]["gap"] for rule in RULES)


def ppo_gaps(results: Results) -> list[float]:
    return [results["ppo", seed]["gap"] for seed in PPO_SEEDS]


def rule_cells(results: Results) -> list[str]:
    gaps = (results["idle-avoid", 0]["gap"], best_rule_gap(results), results["fluid", 0]["gap"])
    return [f"{gap:z.2%}" for gap in gaps]


def small_row(name: str, results: Results) -> list[str]:
    stock, ours = results["stock", 0]["gap"], ppo_gaps(results)
    return [f"`{name}`", *rule_cells(results), f"{stock:z.2%}", f"{statistics.median(ours):z.3%}", f"{max(ours):z.3%}"]


def other_row(name: str, results: Results) -> list[str]:
    return [name, *rule_cells(results), f"{results['ppo', 0]['gap']:z.3%}"]


def long_run_row(name: str, results: Results) -> list[str]:
    ours, optimum = ppo_gaps(results), baselines.solve(scenario_of(name)).cost
    gaps = [f"{gap:z.2%}" for gap in (results["idle-avoid", 0]["gap"], statistics.median(ours), max(ours))]
    return [f"`{name.removesuffix('.long-run')}`", f"{optimum:.3f}", *gaps]


def large_row(name: str, results: Results) -> list[str]:
    best = min((results[rule, 0] for rule in RULES), key=lambda result: np.mean(result["costs"]))
    base = np.array(best["costs"])
    row = [f"`{name}`", f"{baselines.fluid_bound(name):,.0f}", f"`{best['name']}` {base.mean():,.0f}"]
    for policy in ("fluid", "stock", "ppo"):
        change = (results[policy, 0]["costs"] - base) / base.mean()
        ci95 = stats.t.ppf(0.975, len(change) - 1) * stats.sem(change)
        row.append(f"{change.mean():+.1%} ± {ci95:.1%}")
    return row


def table(seconds: float, columns: list[str], rows: list[list[str]]) -> str:
    lines = (["Scenario", *columns], ["---", *["---:" for _ in columns]], *rows)
    return f"Trained for {seconds:g} s.\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def draw(found: dict[str, Results], path: Path) -> None:
    names = sorted(found, key=lambda name: -found[name]["idle-avoid", 0]["gap"])
    rule = 100 * np.array([found[name]["idle-avoid", 0]["gap"] for name in names])
    tuned = 100 * np.array([best_rule_gap(found[name]) for name in names])
    ppo = 100 * np.array([statistics.median(ppo_gaps(found[name])) for name in names])
    figure = Figure(figsize=(8, 3.9), layout="constrained")
    axes = figure.add_subplot(xlabel="exact cost above the optimum (%)")
    axes.hlines(names, 0, np.maximum(rule, ppo), color="#DDDDDD")
    axes.plot(rule, names, "o", color="#0072B2", markersize=10, label="the paper's rule (idle-avoid)")
    axes.plot(tuned, names, "^", color="#E69F00", markersize=8, label="best index rule")
    axes.plot(ppo, names, "X", color="#6A3D9A", markersize=6, label="our PPO")
    axes.invert_yaxis()
    axes.grid(color="#E8E8E8")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=130)


def measure_all(runs: list[Run], args: argparse.Namespace) -> dict[str, Results]:
    found: dict[str, Results] = {run.scenario: {} for run in runs}
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        for run, result in zip(runs, pool.map(functools.partial(measure, folder=args.out), runs), strict=True):
            found[run.scenario][run.policy, run.seed] = result
    return found


def horizon_tables(args: argparse.Namespace) -> dict[str, str]:
    finite = [name for name in qenv.builtin_scenarios() if not qenv.load_scenario(name).long_run]
    small, large = [name for name in finite if name not in (*MEDIUM, *LARGE)], LARGE
    others = sorted(path.stem for path in (ROOT / "tests/data/extended").glob("*.toml"))
    others += [f"random-{i}" for i in range(10)]
    runs = [Run(name, rule) for name in (*small, *large, *others) for rule in (*RULES, "fluid")]
    runs += [Run(name, policy, seconds=args.large_seconds) for name in large for policy in ("ppo", "stock")]
    runs += [Run(name, "ppo", seed, args.seconds) for name in small for seed in PPO_SEEDS]
    runs += [Run(name, "ppo", seconds=args.seconds) for name in others]
    runs += [Run(name, "stock", seconds=args.seconds) for name in small]
    found = measure_all(runs, args)
    tables = {
        "small": table(
            args.seconds,
            [*RULE_COLUMNS, "Stock MaskablePPO", "PPO, median", "PPO, worst"],
            [small_row(name, found[name]) for name in small],
        ),
        "others": table(args.seconds, [*RULE_COLUMNS, "PPO"], [other_row(name, found[name]) for name in others]),
        "large": table(
            args.large_seconds,
            ["Fluid bound", "Best index rule", "`fluid`", "Stock MaskablePPO", "PPO"],
            [large_row(name, found[name]) for name in large],
        ),
    }
    draw({name: found[name] for name in small}, args.docs / "gaps.png")
    return tables


def long_run_table(args: argparse.Namespace) -> str:
    runs = [Run(name, "ppo", seed, args.long_run_seconds) for seed in PPO_SEEDS for name in LONG_RUN]
    found = measure_all([*runs, *(Run(name, "idle-avoid") for name in LONG_RUN)], args)
    columns = ["Optimum", "`idle-avoid`", "PPO, median", "PPO, worst"]
    return table(args.long_run_seconds, columns, [long_run_row(name, found[name]) for name in LONG_RUN])


def main() -> None:
    parser = argparse.ArgumentParser(description="Regenerate the tables in docs/results.md.")
    parser.add_argument("--seconds", type=float, default=60, help="training budget where the solver fits")
    parser.add_argument("--large-seconds", type=float, default=240, help="and where it does not")
    parser.add_argument("--long-run-seconds", type=float, default=120, help="and in the long run")
    parser.add_argument("--only", choices=("horizon", "long-run"), help="leave the other tables as they are")
    parser.add_argument("--jobs", type=int, default=multiprocessing.cpu_count(), help="runs at a time")
    parser.add_argument("--out", type=Path, default=ROOT / "runs/results", help="delete it to start afresh")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", help="the folder with results.md")
    args = parser.parse_args()

    args.out.mkdir(parents=True, exist_ok=True)
    tables = {} if args.only == "long-run" else horizon_tables(args)
    if args.only != "horizon":
        tables["long-run"] = long_run_table(args)
    page = args.docs / "results.md"
    text = page.read_text(encoding="utf-8")
    for name, body in tables.items():
        text = re.sub(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", rf"\g<1>{body}\2", text, flags=re.DOTALL)
    write_whole(page, text)
    print(f"Wrote {page}.")


if __name__ == "__main__":
    main()
