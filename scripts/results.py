"""Regenerate the tables of learned policies in docs/results.md:  make results

Each run uses one core and is saved as it ends, so this can be stopped and continued.
"""

import argparse
import json
import multiprocessing
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.callbacks import ConvertCallback

import agents
import baselines
import qenv
from baselines.grading import solves_quickly
from qbench.studies import policies
from qbench.views import plotting
from qenv.support.files import write_atomically
from qenv.support.statistics import half_width

ROOT = Path(__file__).parent.parent
EPISODES, EVALUATION_SEED, RANDOM_SEED = 10_000, 1234, 2026
Run = tuple[str, str, int, float]  # scenario, policy, seed, seconds


def random_scenario(index: int) -> qenv.Scenario:
    """Two or three classes with awkward needs, at a nominal load from 0.5 to 1.1, small enough to solve."""
    rng = np.random.default_rng([RANDOM_SEED, index])
    while True:
        k, servers = int(rng.integers(2, 4)), int(rng.integers(2, 9))
        need, service = rng.integers(1, servers + 1, k), rng.uniform(0.1, 0.95, k)
        arrival = rng.dirichlet(np.full(k, 2)) * rng.uniform(0.5, 1.1) * servers * service / need
        waves = np.repeat(rng.uniform(0.4, 1.6, (k, 4)), 6, axis=1) if rng.random() < 0.4 else np.ones((k, 1))
        columns = zip(need, (arrival[:, None] * waves).clip(0, 1), service, strict=True)
        classes = [
            {"name": f"c{i}", "need": m, "arrival": lam, "service": mu}
            | {"cost": rng.uniform(0.5, 5), "initial": rng.integers(0, 4)}
            for i, (m, lam, mu) in enumerate(columns)
        ]
        top = {"servers": servers, "horizon": int(rng.integers(15, 51)), "preemptive": bool(rng.random() < 0.5)}
        scenario = qenv.load_scenario(top | {"terminal_weight": 5, "classes": classes})
        if solves_quickly(scenario, repeats=10):
            return scenario


def scenario_of(name: str) -> qenv.Scenario:
    if name.startswith("random-"):
        return random_scenario(int(name.removeprefix("random-")))
    return qenv.load_scenario(name if name in qenv.builtin_scenarios() else ROOT / f"tests/data/extended/{name}.toml")


def stock_policy(scenario: qenv.Scenario, seed: int, seconds: float) -> qenv.Policy:
    """sb3-contrib's MaskablePPO with its defaults and gamma = 1, on one environment that repairs its actions."""
    deadline = time.monotonic() + seconds
    model = MaskablePPO("MlpPolicy", gym.make("ResourceQueue-v0", scenario=scenario), gamma=1, seed=seed)
    model.learn(10**12, callback=ConvertCallback(lambda *_: time.monotonic() < deadline))
    return qenv.as_policy(model, scenario)


def measure(run: Run, folder: Path) -> dict[str, Any]:
    path = folder / ("{}_{}_seed{}_{:g}s.json".format(*run).replace(":", "-"))
    if not path.exists():
        torch.set_num_threads(1)
        qenv.set_threads(1)
        name, kind, seed, seconds = run
        scenario = scenario_of(name)
        if kind == "ppo":
            agents.train(scenario, steps=1)  # Loads the kernels before the clock starts.
        policy: Any
        if kind == "stock":
            policy = stock_policy(scenario, seed, seconds)
        else:
            policy = policies.build(kind, scenario, seed, policies.Budget(seconds))
        result = {"format_version": 1, "name": policy.name}
        if solves_quickly(scenario):
            result["gap"] = baselines.evaluate(scenario, policy) / baselines.solve(scenario).cost - 1
        else:
            result["costs"] = qenv.simulate(scenario, policy, EPISODES, EVALUATION_SEED).costs.tolist()
        if kind == "ppo":
            result |= {"steps": policy.curve[-1].steps, "repaired": policy.training.repaired}
        write_atomically(path, json.dumps(result))
        print(*run, result.get("gap", np.mean(result.get("costs", 0))), flush=True)
    return json.loads(path.read_text())


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = (header, ["---", *["---:"] * (len(header) - 1)], *rows)
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


@plotting.styled()
def draw(gaps: dict[str, list[float]], labels: dict[str, str]) -> None:
    figure, (axes,) = plotting.panels(1, height=3.4, width=8)
    rows = sorted(gaps, key=lambda name: -gaps[name][0])
    axes.hlines(rows, 0, [100 * max(gaps[name]) for name in rows], color="#DDDDDD")
    for i, (label, look) in enumerate(zip(labels.values(), plotting.looks(list(labels)), strict=True)):
        style = look | {"linestyle": "", "markersize": 10 - 2 * i}
        axes.plot([100 * gaps[name][i] for name in rows], rows, label=label, **style)
    axes.set(xlabel="exact cost above the optimum (%)")
    axes.invert_yaxis()
    plotting.legend(figure)
    plotting.save(figure, ROOT / "docs/gaps.png")


def main() -> None:
    parser = argparse.ArgumentParser(description="Regenerate the tables in docs/results.md.")
    parser.add_argument("--seconds", type=float, default=60, help="training budget where the solver fits")
    parser.add_argument("--large-seconds", type=float, default=240, help="and where it does not")
    parser.add_argument("--jobs", type=int, default=multiprocessing.cpu_count(), help="runs at a time")
    parser.add_argument("--out", type=Path, default=ROOT / "runs/results", help="delete it to start afresh")
    args = parser.parse_args()

    small = [name for name in qenv.builtin_scenarios() if solves_quickly(scenario_of(name))]
    large = [name for name in qenv.builtin_scenarios() if name not in small]
    extended = sorted(path.stem for path in (ROOT / "tests/data/extended").glob("*.toml"))
    others = [*extended, *(f"random-{i}" for i in range(10))]
    rules = ["idle-avoid", "cmu-theta", *policies.TUNED]
    runs: list[Run] = [(n, rule, 0, 0) for n in (*small, *large, *others) for rule in (*rules, "fluid")]
    runs += [(n, "ppo", 0, args.seconds) for n in small] + [(n, "ppo", 0, args.large_seconds) for n in large]
    runs += [(n, "ppo", 0, args.seconds) for n in others] + [(n, "ppo", s, args.seconds) for s in (1, 2) for n in small]
    runs += [(n, "stock", 0, args.large_seconds) for n in large] + [(n, "stock", 0, args.seconds) for n in small]
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        found = dict(zip((run[:3] for run in runs), pool.map(measure, runs, [args.out] * len(runs)), strict=True))

    def gaps(name: str) -> list[str]:
        best = min(found[name, rule, 0]["gap"] for rule in rules)
        return [f"{gap:z.2%}" for gap in (found[name, "idle-avoid", 0]["gap"], best, found[name, "fluid", 0]["gap"])]

    def small_row(name: str) -> list[str]:
        seeds = [found[name, "ppo", seed]["gap"] for seed in range(3)]
        ours = [f"{statistics.median(seeds):z.3%}", f"{max(seeds):z.3%}"]
        return [f"`{name}`", *gaps(name), f"{found[name, 'stock', 0]['gap']:z.2%}", *ours]

    def large_row(name: str) -> list[str]:
        best = min((found[name, rule, 0] for rule in rules), key=lambda result: np.mean(result["costs"]))
        base = np.array(best["costs"])
        changes = [(found[name, kind, 0]["costs"] - base) / base.mean() for kind in ("fluid", "stock", "ppo")]
        bound = baselines.fluid_bound(scenario_of(name))
        paired = (f"{change.mean():+.1%} ± {half_width(change):.1%}" for change in changes)
        return [f"`{name}`", f"{bound:,.0f}", f"`{best['name']}` {base.mean():,.0f}", *paired]

    common = ["Scenario", "`idle-avoid`", "Best tuned rule", "`fluid`"]
    tables = {
        "small": f"Trained for {args.seconds:g} s.\n\n"
        + markdown([*common, "Stock MaskablePPO", "PPO, median", "PPO, worst"], list(map(small_row, small))),
        "others": f"Trained for {args.seconds:g} s.\n\n"
        + markdown([*common, "PPO"], [[n, *gaps(n), f"{found[n, 'ppo', 0]['gap']:z.3%}"] for n in others]),
        "large": f"Trained for {args.large_seconds:g} s.\n\n"
        + markdown(
            ["Scenario", "Fluid bound", "Best tuned rule", "`fluid`", "Stock MaskablePPO", "PPO"],
            list(map(large_row, large)),
        ),
    }
    draw(
        {
            name: [
                found[name, "idle-avoid", 0]["gap"],
                min(found[name, rule, 0]["gap"] for rule in rules),
                statistics.median(found[name, "ppo", seed]["gap"] for seed in range(3)),
            ]
            for name in small
        },
        {"idle-avoid": "the paper's rule (idle-avoid)", "idle-aware": "best tuned rule", "ppo": "our PPO"},
    )
    page = ROOT / "docs/results.md"
    text = page.read_text(encoding="utf-8")
    for name, table in tables.items():
        text = re.sub(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", rf"\g<1>{table}\2", text, flags=re.DOTALL)
    write_atomically(page, text)
    print(f"Wrote {page}. Repaired actions in training: {sum(r.get('repaired', 0) for r in found.values())}")


if __name__ == "__main__":
    main()
