"""Train agents on a log's earlier jobs, and grade them beside the rules on its later ones.

    python scripts/holdout.py KTH-SP2.swf.gz --class processors --class requested_s --max-classes 32

One agent trains on the model that was fitted to the earlier jobs, and one on those jobs themselves.
"""

import argparse
import time
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import agents
import qbench
import qenv

HOLDOUT = 0.4


class OneAtATime(gym.Wrapper):
    """An action starts the oldest job of one class. Nothing is held back, and steps with no choice play themselves."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.classes = len(env.get_wrapper_attr("scenario").classes)
        self.action_space = gym.spaces.Discrete(self.classes)
        self.observation_space = gym.spaces.Box(0, np.inf, (3 * self.classes,), np.float32)

    def reset(self, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        _, self.info = self.env.reset(**options)
        return self.features(), self.info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        total, chosen = 0.0, np.arange(self.classes) == action
        while True:
            _, reward, terminated, truncated, self.info = self.env.step(self.info["busy"] + chosen)
            total, chosen = total + float(reward), self.action_masks()
            if terminated or truncated or chosen.sum() > 1:
                return self.features(), total, terminated, truncated, self.info

    def action_masks(self) -> np.ndarray:
        return np.array([mask.sum() > 1 for mask in self.info["action_mask"]])

    def features(self) -> np.ndarray:
        waiting, busy = self.info["jobs"] - self.info["busy"], self.info["busy"]
        return np.concatenate([np.log1p(waiting), np.log1p(busy), self.action_masks()], dtype=np.float32)


def environment(log: Any, scenario: qenv.Scenario, **keys: Any) -> OneAtATime:
    return OneAtATime(gym.make("ResourceQueueReplay-v0", log=log, scenario=scenario, **keys))


def new_agent(log: Any, scenario: qenv.Scenario, seed: int) -> MaskablePPO:
    envs = DummyVecEnv([lambda: environment(log, scenario, part=(0, 1 - HOLDOUT))] * 8)
    return MaskablePPO("MlpPolicy", VecNormalize(envs, norm_obs=False), n_steps=256, batch_size=256, seed=seed)


def later_waits(agent: MaskablePPO, log: Any, scenario: qenv.Scenario) -> np.ndarray:
    env = environment(log, scenario, part=(1 - HOLDOUT, 1), window=None)
    seen, info = env.reset()
    while "waits" not in info:
        seen, *_, info = env.step(agent.predict(seen, action_masks=env.action_masks(), deterministic=True)[0])
    return info["waits"]


def main() -> None:
    parser = argparse.ArgumentParser(description="Train on a log's earlier jobs, and grade on its later ones.")
    parser.add_argument("log")
    parser.add_argument("--servers", help="if the log does not state them")
    parser.add_argument("--period", default="10min")
    parser.add_argument("--class", dest="columns", action="append", help="a column for the classes; repeat for each")
    parser.add_argument("--max-classes", type=int, default=16)
    parser.add_argument("--seconds", type=float, default=120, help="of training, for each agent")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)

    try:
        log = qbench.read_log(args.log, job_class=args.columns)
        dates = log.to_frame().get("arrival")
        if dates is None:
            parser.error("the log needs dates, to say where the earlier jobs end")
        until = str(dates.iloc[int(len(dates) * (1 - HOLDOUT)) - 1])
        shaping = {"job_class": args.columns, "to": until, "max_classes": args.max_classes}
        scenario = qbench.fit(args.log, args.period, servers=args.servers, long_run=True, **shaping).scenario
    except qenv.InputError as error:
        parser.error(str(error))

    policies = {name: name for name in ("easy", "tuned", "first-fit", "cmu")}
    policies["agent trained on the model"] = agents.train(scenario, args.seed, args.seconds)
    records = qbench.replay(log, scenario, policies, holdout=HOLDOUT).records()
    waits = {name: records["wait_seconds"][records["policy"] == name].to_numpy() for name in policies}

    agent = new_agent(log, scenario, args.seed)
    waits["agent for the log, untrained"] = later_waits(agent, log, scenario)
    deadline = time.monotonic() + args.seconds
    agent.learn(10**12, callback=ConvertCallback(lambda *_: time.monotonic() < deadline))
    waits["agent trained on the log"] = later_waits(agent, log, scenario)

    print(f"{'policy':30}{'mean wait (min)':>16}{'from easy':>11}{'longest (h)':>13}")
    for name, wait in waits.items():
        change = wait.mean() / max(waits["easy"].mean(), 1e-9) - 1
        print(f"{name:30}{wait.mean() / 60:16,.1f}{change:+11.1%}{wait.max() / 3600:13,.1f}")


if __name__ == "__main__":
    main()
