"""The runs behind the tables in docs/results.md: their scenarios, their policies, and how each is graded."""

import functools
import json
import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from scipy import stats
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.vec_env import VecNormalize

import agents
import baselines
import qbench
import qenv

ROOT = Path(__file__).parent.parent
EPISODES, EVALUATION_SEED, RANDOM_SEED = 10_000, 1234, 2027
REGRET_EPISODES, TOLERANCE = 4000, 1e-4
MEDIUM = ("one-or-all", "small-cluster", "ward-week")
LARGE = ("gpu-cluster", "icu-shifts", "icu-week", "mass-casualty")
LONG_RUN = tuple(f"{name}.long-run" for name in ("bed-pool", "day-cycle", "half-nurse", "two-pool", "two-server"))

Result = dict[str, Any]  # The policy's name and cost. If that is simulated, also its interval or its episodes' costs.


class Run(NamedTuple):
    scenario: str
    policy: str
    seed: int = 0
    seconds: float = 0


def random_small(rng: np.random.Generator) -> qenv.Scenario:
    """Two or three classes with awkward needs, at a nominal load from 0.5 to 1.1."""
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


def random_medium(rng: np.random.Generator) -> qenv.Scenario:
    """Like the medium built-ins: no preemption, a class that needs much of the system, and a load from 0.55 to 0.8."""
    count = int(rng.integers(2, 4))
    servers = int(rng.integers(8, 33 if count == 2 else 17))
    biggest = round(servers * rng.choice([0.4, 0.6, 1.0]))
    need = np.array([biggest, *rng.integers(2, biggest, count - 2), 1])
    service = np.exp(rng.uniform(np.log(0.05), np.log(0.35), count))
    arrival = rng.dirichlet(np.full(count, 4)) * rng.uniform(0.55, 0.8) * servers * service / need
    day = 1 + rng.choice([0, 0.5]) * np.sin(2 * np.pi * np.arange(24) / 24)
    cost = need ** rng.uniform(0.5, 1) * rng.uniform(0.6, 1.6, count)
    classes = [
        {"name": f"c{k}", "need": need[k], "arrival": arrival[k] * day, "service": service[k], "cost": cost[k]}
        for k in range(count)
    ]
    top = {"servers": servers, "horizon": int(rng.integers(100, 251)), "preemptive": False, "arrival_law": "poisson"}
    return qenv.load_scenario(top | {"terminal_weight": 5, "classes": classes})


def scenario_of(name: str) -> qenv.Scenario:
    if name in LONG_RUN:
        return qenv.load_scenario(name.removesuffix(".long-run")).replace(objective="long-run")
    if name.startswith("random-"):
        _, size, index = name.split("-")
        draw = {"small": random_small, "medium": random_medium}[size]
        return draw(np.random.default_rng([RANDOM_SEED, int(index)]))
    return qenv.load_scenario(name if name in qenv.builtin_scenarios() else ROOT / f"tests/data/extended/{name}.toml")


def stock_policy(scenario: qenv.Scenario, seed: int, seconds: float) -> qenv.Policy:
    """sb3-contrib's MaskablePPO on many normalised copies of the environment, which repairs its actions."""
    gamma, played = 1.0, scenario
    if scenario.long_run:  # Undiscounted values would grow for ever, and short episodes would never reach steady state.
        gamma, played = 0.99, scenario.replace(horizon=scenario.cycle * math.ceil(1000 / scenario.cycle))
    envs = VecNormalize(agents.SB3VecEnv(played, 256), gamma=gamma)
    model = MaskablePPO(
        "MlpPolicy",
        envs,
        learning_rate=2e-3,
        n_steps=32,
        batch_size=1024,
        n_epochs=4,
        gamma=gamma,
        gae_lambda=0.8,
        seed=seed,
    )
    deadline = time.monotonic() + seconds
    model.learn(10**12, callback=ConvertCallback(lambda *_: time.monotonic() < deadline))
    return qenv.as_policy(model, scenario)


def build(run: Run, scenario: qenv.Scenario, agent: Path) -> qenv.Policy:
    """Our ``agent`` is kept in that folder."""
    if run.policy == "stock":
        return stock_policy(scenario, run.seed, run.seconds)
    if run.policy == "ppo":
        if not agent.exists():
            # This loads the kernels before the clock starts.
            agents.train(scenario, steps=1, settings=agents.Settings(evaluation_periods=1))
            agents.train(scenario, run.seed, run.seconds).save(agent)
        return agents.load(agent)
    return baselines.make_policy(run.policy, scenario, seed=run.seed)


@functools.cache
def optimum(name: str) -> baselines.Solution:
    return baselines.solve(scenario_of(name), tolerance=TOLERANCE if is_medium(name) or name in LONG_RUN else None)


def is_medium(name: str) -> bool:
    return name in MEDIUM or name.startswith("random-medium")


def by_regret(scenario: qenv.Scenario, policy: qenv.Policy, best: baselines.Solution) -> Result:
    """The optimum plus the regret along the policy's own episodes, which varies far less than their costs do."""
    envs = qenv.ResourceQueueVectorEnv(REGRET_EPISODES, scenario)
    info, steps = envs.reset(seed=EVALUATION_SEED)[1], []
    costs = np.zeros(REGRET_EPISODES)
    for t in range(scenario.horizon):
        served = policy.allocate(t, info["jobs"], info["busy"])
        steps.append((np.full(REGRET_EPISODES, t), info["jobs"], info["busy"], served))
        _, rewards, _, _, info = envs.step(served)
        costs -= rewards
    regrets = best.regret(*map(np.concatenate, zip(*steps, strict=True))).reshape(scenario.horizon, -1).sum(axis=0)
    if costs.mean() > best.cost + regrets.mean() + 2 * ci95(costs):  # Past the solver's caps, regrets fall short.
        return {"cost": costs.mean(), "ci95": ci95(costs)}
    return {"cost": best.cost + regrets.mean(), "ci95": ci95(regrets)}


def ci95(values: np.ndarray) -> float:
    return float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


def graded(run: Run, scenario: qenv.Scenario, policy: qenv.Policy) -> Result:
    if run.scenario in LARGE:
        costs = qenv.simulate(scenario, policy, EPISODES, EVALUATION_SEED).costs
        return {"cost": costs.mean(), "costs": costs.tolist()}
    if scenario.long_run:  # A policy may be unstable, and then has no cost.
        row = qbench.compare(scenario, {"it": policy}, seed=EVALUATION_SEED).to_dict()["policies"][0]
        return {"cost": math.inf if row["cost"] is None else row["cost"], "ci95": row["ci95"]}
    if not is_medium(run.scenario):
        return {"cost": float(baselines.evaluate(scenario, policy))}
    if run.policy in ("ppo", "tuned"):
        return by_regret(scenario, policy, optimum(run.scenario))
    # The others can let queues grow far past the solver's caps.
    simulated = qenv.simulate(scenario, policy, EPISODES, EVALUATION_SEED)
    return {"cost": simulated.mean, "ci95": simulated.ci95}


def measure(run: Run, folder: Path) -> Result:
    """On one core, unless the folder has the result already."""
    path = folder / f"{run.scenario}_{run.policy}_seed{run.seed}_{run.seconds:g}s.json"
    if not path.exists():
        torch.set_num_threads(1)
        qenv.set_threads(1)
        began = time.monotonic()
        if run.policy == "optimal":
            result = {"name": run.policy, "cost": optimum(run.scenario).cost}
        else:
            scenario = scenario_of(run.scenario)
            policy = build(run, scenario, path.with_suffix(".agent"))
            result = {"name": getattr(policy, "name", run.policy), **graded(run, scenario, policy)}
        write_whole(path, json.dumps({"format_version": 2, **result}))
        print(*run[:3], result["name"], f"{result['cost']:.6g}", f"{time.monotonic() - began:.0f} s", flush=True)
    saved: Result = json.loads(path.read_text())
    if saved["format_version"] != 2:
        raise SystemExit(f"{path} is from another version of this script. Choose a new folder with --out")
    return saved


def write_whole(path: Path, text: str) -> None:
    """An interruption leaves no half-written file."""
    draft = path.with_name(path.name + ".part")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)
