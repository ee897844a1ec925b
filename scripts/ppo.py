"""PPO in one file of plain torch, with exact masks. Copy it, and change what you like.

python scripts/ppo.py --scenario long-stays --steps 1000000

An action is chosen class by class, each count among those that `next_class_mask` leaves open, so no action
is ever repaired. The last line printed is the policy's exact distance from optimal.
"""

import argparse
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

import baselines
import qenv

NextClassMask = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Settings:
    scenario: str = "long-stays"
    """A built-in name, or the path of a scenario file."""
    seed: int = 0
    steps: int = 1_000_000
    """Periods to play in all, rounded down to whole rollouts."""
    envs: int = 256
    """Episodes played side by side."""
    rollout_steps: int = 32
    """Periods that each of them plays between updates."""
    epochs: int = 3
    """Passes over each rollout."""
    minibatches: int = 4
    """Gradient steps in each pass."""
    learning_rate: float = 3e-3
    """At the start. It falls to zero in a straight line."""
    gae_lambda: float = 0.8
    """How far an advantage looks ahead. There is no discount, since the objective has none."""
    clip_range: float = 0.2
    entropy_bonus: float = 0.01
    max_grad_norm: float = 0.5
    width: int = 64
    """Of the hidden layers."""
    threads: int = 1
    """For torch. Networks this small gain little from more."""


def mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, outputs)
    )


class Agent(nn.Module):
    """A critic, and one actor per class that also sees the counts chosen for the classes before it."""

    def __init__(self, entries: int, options: list[int], width: int) -> None:
        super().__init__()
        self.critic = mlp(entries, width, 1)
        self.actors = nn.ModuleList(mlp(entries + k, width, count) for k, count in enumerate(options))

    def value(self, observations: Tensor) -> Tensor:
        return self.critic(observations.log1p()).squeeze(1)  # Queues have no bound, so networks see logarithms.

    def distribution(self, observations: Tensor, chosen: Tensor, mask: Tensor) -> Categorical:
        """Over the count of the class that follows those in ``chosen``."""
        actor = self.actors[chosen.shape[1]]
        logits = actor(torch.cat([observations, chosen], dim=1).log1p())
        # Minus infinity would make the entropy's gradient NaN.
        return Categorical(logits=logits.masked_fill(~mask, -1e9), validate_args=False)

    @torch.no_grad()
    def act(self, observations: Tensor, next_class_mask: NextClassMask, greedy: bool) -> tuple[Tensor, list[Tensor]]:
        """Feasible actions, and each class's mask."""
        chosen = torch.zeros((len(observations), 0), dtype=torch.int64)
        masks = []
        for _ in self.actors:
            masks.append(torch.from_numpy(next_class_mask(chosen.numpy())))
            distribution = self.distribution(observations, chosen, masks[-1])
            counts = distribution.mode if greedy else distribution.sample()
            chosen = torch.column_stack([chosen, counts])
        return chosen, masks

    def score(self, observations: Tensor, actions: Tensor, masks: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The actions' log-probabilities, and the entropy along the way."""
        log_probs, entropy = torch.zeros(len(actions)), torch.zeros(len(actions))
        for k, mask in enumerate(masks):
            distribution = self.distribution(observations, actions[:, :k], mask)
            log_probs = log_probs + distribution.log_prob(actions[:, k])
            entropy = entropy + distribution.entropy()
        return log_probs, entropy


class Rollout(NamedTuple):
    """Each tensor is (step, episode, …)."""

    observations: Tensor  # with one more step, for the state that the rollout ends in
    actions: Tensor
    masks: list[Tensor]  # one per class
    rewards: Tensor
    ended: Tensor


def collect(agent: Agent, envs: qenv.ResourceQueueVectorEnv, start: Tensor, steps: int) -> Rollout:
    observations, actions, masks, rewards, ended = [start], [], [], [], []
    for _ in range(steps):
        action, class_masks = agent.act(observations[-1], envs.next_class_mask, greedy=False)
        observation, reward, terminated, _, _ = envs.step(action.numpy())
        observations.append(torch.from_numpy(observation))
        actions.append(action)
        masks.append(class_masks)
        rewards.append(torch.from_numpy(reward).float())
        ended.append(torch.from_numpy(terminated))
    return Rollout(
        observations=torch.stack(observations),
        actions=torch.stack(actions),
        masks=[torch.stack(of_class) for of_class in zip(*masks, strict=True)],
        rewards=torch.stack(rewards),
        ended=torch.stack(ended),
    )


def estimate_advantages(rewards: Tensor, values: Tensor, ended: Tensor, gae_lambda: float) -> Tensor:
    """Generalised advantage estimation. Nothing follows the end of an episode."""
    advantages = torch.zeros_like(values)
    for step in reversed(range(len(rewards))):
        future = values[step + 1] + gae_lambda * advantages[step + 1]
        advantages[step] = rewards[step] + torch.where(ended[step], 0, future) - values[step]
    return advantages[:-1]


def update(agent: Agent, optimizer: torch.optim.Optimizer, rollout: Rollout, scale: float, settings: Settings) -> None:
    observations = rollout.observations[:-1].flatten(0, 1)
    actions = rollout.actions.flatten(0, 1)
    masks = [mask.flatten(0, 1) for mask in rollout.masks]
    with torch.no_grad():
        old_log_probs, _ = agent.score(observations, actions, masks)
        values = agent.value(rollout.observations.flatten(0, 1)).view(-1, settings.envs)
    advantages = estimate_advantages(rollout.rewards / scale, values, rollout.ended, settings.gae_lambda)
    returns = (advantages + values[:-1]).flatten()
    advantages = (advantages.flatten() - advantages.mean()) / (advantages.std() + 1e-8)

    for _ in range(settings.epochs):
        for rows in torch.randperm(len(actions)).chunk(settings.minibatches):
            log_probs, entropy = agent.score(observations[rows], actions[rows], [mask[rows] for mask in masks])
            ratio = (log_probs - old_log_probs[rows]).exp()
            clipped = ratio.clamp(1 - settings.clip_range, 1 + settings.clip_range)
            policy_loss = -torch.minimum(ratio * advantages[rows], clipped * advantages[rows]).mean()
            value_loss = (agent.value(observations[rows]) - returns[rows]).square().mean()
            optimizer.zero_grad()
            (policy_loss - settings.entropy_bonus * entropy.mean() + value_loss).backward()
            nn.utils.clip_grad_norm_(agent.actors.parameters(), settings.max_grad_norm)
            nn.utils.clip_grad_norm_(agent.critic.parameters(), settings.max_grad_norm)
            optimizer.step()


def train(scenario: qenv.Scenario, settings: Settings) -> Agent:
    torch.manual_seed(settings.seed)
    envs = gym.make_vec("ResourceQueue-v0", settings.envs, scenario=scenario, autoreset_mode="SameStep")
    start = torch.from_numpy(envs.reset(seed=settings.seed)[0])
    agent = Agent(start.shape[1], envs.single_action_space.nvec.tolist(), settings.width)
    optimizer = torch.optim.Adam(agent.parameters(), settings.learning_rate, eps=1e-5, fused=True)

    # Values are learnt in units of the untrained agent's cost per episode, so that they start near 1.
    rollout = collect(agent, envs, start, scenario.horizon)
    scale = -rollout.rewards.sum(dim=0).mean().item() or 1.0

    steps_per_update = settings.envs * settings.rollout_steps
    updates = max(settings.steps // steps_per_update, 1)
    recent_costs = []
    for done in range(1, updates + 1):
        optimizer.param_groups[0]["lr"] = settings.learning_rate * (1 - (done - 1) / updates)
        rollout = collect(agent, envs, rollout.observations[-1], settings.rollout_steps)
        update(agent, optimizer, rollout, scale, settings)
        recent_costs.append(-rollout.rewards.mean().item())
        if done % 20 == 0:
            print(f"{done * steps_per_update:>12,} steps  cost per period {np.mean(recent_costs):,.3f}", flush=True)
            recent_costs.clear()
    return agent


def grade(agent: Agent, scenario: qenv.Scenario) -> str:
    def act(observations: np.ndarray, next_class_mask: NextClassMask) -> np.ndarray:
        actions, _ = agent.act(torch.from_numpy(observations), next_class_mask, greedy=True)
        return actions.numpy()

    policy = qenv.as_policy(act, scenario)
    try:
        best = baselines.solve(scenario).cost
        cost = baselines.evaluate(scenario, policy)
    except qenv.TooLargeError:
        run = qenv.simulate(scenario, policy, episodes=2_000)
        return f"{policy.repaired} actions repaired; simulated cost {run.mean:,.1f} ± {run.ci95:,.1f}"
    if best == 0:
        return f"{policy.repaired} actions repaired; exact cost {cost:,.2f}, and the optimum is 0"
    return f"{policy.repaired} actions repaired; exact cost {cost:,.2f}, {cost / best - 1:z.2%} above optimal"


def main() -> None:
    parser = argparse.ArgumentParser(description="Train PPO with exact masks, and grade it.")
    for field in dataclasses.fields(Settings):
        option = "--" + field.name.replace("_", "-")
        parser.add_argument(option, type=field.type, default=field.default, help="default: %(default)s")
    settings = Settings(**vars(parser.parse_args()))
    for name in ("steps", "envs", "rollout_steps", "epochs", "minibatches", "width", "threads"):
        if getattr(settings, name) < 1:
            parser.error(f"--{name.replace('_', '-')} must be at least 1")
    torch.set_num_threads(settings.threads)
    try:
        scenario = qenv.load_scenario(settings.scenario)
        print(grade(train(scenario, settings), scenario))
    except qenv.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
