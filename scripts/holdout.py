"""Train an agent on a log's earlier jobs, and grade it beside EASY and ``tuned`` on the later ones.

    python scripts/holdout.py KTH-SP2.swf.gz

One small network scores each waiting job, and the best job starts if its score is above 0. Its weights are learned from
scratch in ``ResourceQueueJobs-v0`` by an evolution strategy, which can aim at the longest wait as well as the mean.
"""

import argparse
import copy
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from cmaes import CMA

import qbench
import qenv

HOLDOUT = 0.4
VISIBLE = 32
FEATURES, HIDDEN = 9, 3
N_WEIGHTS = FEATURES * (HIDDEN + 1) + HIDDEN
POPULATION = 16
WINDOW_JOBS = 1500
WINDOWS, WINDOWS_AT_ONCE = 48, 4
LONGEST = 1.3  # times EASY's longest wait in a window. Past that, there is a penalty.

# The observation, as docs/environment.md lists it for one resource.
FITS, REQUEST, WAITED, NEED, JOB_ENTRIES = 1, 2, 3, 6, 7
N_WAITING, PROFILE = 0, 3
HORIZONS = np.append(1, 60 * 2 ** np.arange(14))  # of the profile, in seconds


def features(observations: np.ndarray, long_wait: float) -> np.ndarray:
    """(batch, job, feature). Some say whether the job would delay the oldest one, going by the requested times."""
    jobs = observations[:, : VISIBLE * JOB_ENTRIES].reshape(len(observations), VISIBLE, -1)
    system = observations[:, VISIBLE * JOB_ENTRIES :]
    profile = system[:, PROFILE:]
    need, log_request = jobs[..., NEED], 16 * jobs[..., REQUEST]
    waited = np.expm1(16 * jobs[..., WAITED]) / long_wait
    oldest_starts = (profile < need[:, :1]).sum(axis=1, keepdims=True).clip(max=len(HORIZONS) - 1)
    takes_its_room = (need > np.take_along_axis(profile, oldest_starts, 1) - need[:, :1]) & (jobs[:, :1, FITS] == 0)
    delay = takes_its_room * (log_request - np.log(HORIZONS[oldest_starts]) + 1).clip(0, 3)
    result = np.ones((len(observations), VISIBLE, FEATURES), dtype=np.float32)
    result[..., 1] = (log_request - 8) / 2
    result[..., 2] = np.log(need + 1e-3) / 2 + 1
    result[..., 3] = 2 * waited
    result[..., 4] = delay
    result[..., 5] = 2 * delay * waited[:, :1]
    result[..., 6] = 2 * takes_its_room * waited[:, :1]
    result[..., 7] = 2 * (profile[:, :1] - need)
    result[..., 8] = 8 * system[:, N_WAITING, None] - 1
    return result


def act(weights: np.ndarray, observations: np.ndarray, masks: np.ndarray, long_wait: float) -> np.ndarray:
    """Each observation has its own row of weights. The network has one hidden layer, and a linear path beside it."""
    layer = features(observations, long_wait) @ weights[:, :-HIDDEN].reshape(-1, FEATURES, HIDDEN + 1)
    scores = np.zeros(masks.shape, dtype=np.float32)  # The last is for waiting.
    scores[:, :-1] = 2 + layer[..., 0] + (np.tanh(layer[..., 1:]) @ weights[:, -HIDDEN:, None])[..., 0]
    return np.where(masks, scores, -np.inf).argmax(axis=1)


def play(envs: list[Any], firsts: list[int], choose: Callable[[list[int], Any, Any], Any]) -> np.ndarray:
    """The waits, as (episode, job). ``choose`` acts for all unfinished episodes at once."""
    steps = [env.reset(options={"first": first}) for env, first in zip(envs, firsts, strict=True)]
    while active := [i for i, step in enumerate(steps) if "waits" not in step[-1]]:
        observations = np.array([steps[i][0] for i in active])
        masks = np.array([steps[i][-1]["action_mask"] for i in active])
        for i, action in zip(active, choose(active, observations, masks).tolist(), strict=True):
            steps[i] = envs[i].step(action)
    return np.array([step[-1]["waits"] for step in steps])


def train(log: Any, scenario: qenv.Scenario, seconds: float, seed: int) -> Any:
    """A job-level policy. Each generation plays the same few windows, and is scored against EASY on them."""
    deadline = time.monotonic() + seconds
    n_jobs = int(len(log.to_frame()) * (1 - HOLDOUT))
    window = min(WINDOW_JOBS, n_jobs // 3)
    keys = {"scenario": scenario, "log": log, "part": (0, 1 - HOLDOUT), "window": window, "visible": VISIBLE}
    env = gym.make("ResourceQueueJobs-v0", **keys)
    envs = [copy.copy(env) for _ in range(POPULATION * WINDOWS_AT_ONCE)]
    firsts = np.linspace(0, 0.99 * n_jobs - window, WINDOWS).astype(int)
    easy = play(
        envs[:WINDOWS], firsts.tolist(), lambda active, *_: np.array([envs[i].action_of("easy") for i in active])
    )
    long_wait = max(np.median(easy.max(axis=1)), 1)
    allowed = LONGEST * np.maximum(easy.max(axis=1), long_wait)

    rng = np.random.default_rng(seed)
    optimiser = CMA(np.zeros(N_WEIGHTS), 0.5, seed=seed, population_size=POPULATION)
    means = [optimiser.mean]
    while time.monotonic() < deadline:
        population = np.array([optimiser.ask() for _ in range(POPULATION)])
        weights = population.repeat(WINDOWS_AT_ONCE, axis=0).astype(np.float32)
        stratum = WINDOWS // WINDOWS_AT_ONCE
        chosen = stratum * np.arange(WINDOWS_AT_ONCE) + rng.integers(stratum, size=WINDOWS_AT_ONCE)
        waits = play(
            envs,
            np.tile(firsts[chosen], POPULATION).tolist(),
            lambda active, seen, masks, weights=weights: act(weights[active], seen, masks, long_wait),
        ).reshape(POPULATION, WINDOWS_AT_ONCE, -1)
        penalty = (waits.max(axis=2) / allowed[chosen] - 1).clip(0).mean(axis=1)
        optimiser.tell(list(zip(population, waits.mean(axis=(1, 2)) / max(easy.mean(), 1) + penalty, strict=True)))
        means.append(optimiser.mean.copy())
    learned = np.mean(means[len(means) * 3 // 4 :], axis=0, dtype=np.float32)[None]

    def agent(observations: np.ndarray, action_masks: np.ndarray) -> np.ndarray:
        return act(learned, observations, action_masks, long_wait)

    return qenv.as_policy(agent, scenario, visible=VISIBLE)


def main() -> None:
    parser = argparse.ArgumentParser(description="Train on a log's earlier jobs, and grade on its later ones.")
    parser.add_argument("log")
    parser.add_argument("--servers", help="if the log does not state them")
    parser.add_argument("--period", default="10min")
    parser.add_argument("--class", dest="columns", action="append", help="a column for the classes; repeat for each")
    parser.add_argument("--max-classes", type=int, default=16)
    parser.add_argument("--seconds", type=float, default=480, help="of training, on one core")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    try:
        log = qbench.read_log(args.log, job_class=args.columns)
        scenario = qbench.fit(log, args.period, servers=args.servers, max_classes=args.max_classes).scenario
        policies = {name: name for name in ("easy", "tuned", "first-fit")}
        policies["agent"] = train(log, scenario, args.seconds, args.seed)
        result = qbench.replay(log, scenario, policies, holdout=HOLDOUT, seed=args.seed).to_frame().set_index("policy")
    except qenv.InputError as error:
        parser.error(str(error))

    print(f"{'policy':12}{'mean wait (min)':>16}{'from easy':>11}{'longest (h)':>13}")
    for name, row in result.iterrows():
        change = row["mean_wait_seconds"] / max(result["mean_wait_seconds"]["easy"], 1e-9) - 1
        print(f"{name:12}{row['mean_wait_seconds'] / 60:16,.1f}{change:+11.1%}{row['max_wait_seconds'] / 3600:13,.1f}")


if __name__ == "__main__":
    main()
