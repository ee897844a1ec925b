"""Starting from another policy: the actor imitates it while the critic learns its values. Then PPO takes over."""

import functools
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np

from agents.agent import Agent, Start, is_rule, load
from agents.network import States
from agents.ppo import PPO, ActorBatch
from agents.transfer import Transferred
from baselines import names, registry
from baselines.tuning.heavy_load import stability_of
from baselines.tuning.neighbourhood import Candidate
from qenv.periods.policy import Policy, checked, is_as_built
from qenv.periods.sampling import derived_seed
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints
from qenv.support import budgets
from qenv.support.diagnostics import collect
from qenv.support.errors import InputError, ResultWarning, shown
from qenv.support.files import PathLike

StartLike = PathLike | Policy

_WARM_UP_SHARE = 0.25  # of the budget, at most
_WARM_UP_UPDATES = 48  # at most
_IMITATION_EPOCHS = 2
_STABILITY_SHARE = 0.03  # of a budget in seconds, at most and by estimate: to see whether a rule is stable
_STABILITY_STREAM = 6  # for `derived_seed`. `agents.ppo` lists the others.


class WarmStart:
    """The policy that a run starts from. It is checked at once, and built only when it is first needed."""

    def __init__(self, start: StartLike, scenario: Scenario, seed: int) -> None:
        self._scenario = scenario
        self._agent: Agent | None = None
        self._build: Callable[[], Policy]
        if isinstance(start, str) and registry.family_of(start):
            names.parse(start, scenario, registry.EVERYWHERE)
            self.record = Start(policy=start)
            self._build = functools.partial(names.make_policy, start, scenario, seed=seed)
        elif isinstance(start, str | Path | Agent):
            self._agent = agent = start if isinstance(start, Agent) else _saved_agent(start)
            name = "an agent" if isinstance(start, Agent) else f"the agent in {start}"
            fallback = agent.training.fallback if agent.scenario == scenario else None
            self.record = Start(policy=name, weights_sha256=agent.digest, fallback=fallback)
            transferred = Transferred(agent, scenario)
            self._build = lambda: transferred
        elif callable(getattr(start, "allocate", None)) and not isinstance(start, type):
            self.record = Start(policy=str(getattr(start, "name", "")) or type(start).__name__)
            self._build = lambda: cast(Policy, start)
        else:
            raise InputError(
                f"start = {shown(start)}: must be a policy's name, an agent, its folder, or an object with a method "
                "allocate(t, jobs, busy)"
            )

    @functools.cached_property
    def _teacher(self) -> Policy:
        return self._build()

    def begin(self, ppo: PPO, budget: float = math.inf) -> Start:
        """Prepare a new run of ``budget`` seconds, and return what it should record."""
        if self._gives_weights(ppo):
            assert self._agent
            ppo.network.load_weights(self._agent._weights)
        if self._agent:
            return self.record
        family = registry.family_of(self.record.policy)
        if family and family.searches:
            return self._search()
        fallback = self._stable_rule(derived_seed(ppo.seed, _STABILITY_STREAM), budget)
        return self.record.model_copy(update={"fallback": fallback})

    def _search(self) -> Start:
        """In the long run, a search warns unless it has seen that its winner is stable."""
        doubts: list[str] = []
        with collect(on_warning=doubts.append):
            winner = getattr(self._teacher, "name", None)
        for text in doubts:
            warnings.warn(text, ResultWarning, stacklevel=5)
        fallback = winner if self._scenario.long_run and not doubts and winner and is_rule(winner) else None
        return self.record.model_copy(update={"rule": winner, "fallback": fallback})

    def _stable_rule(self, seed: int, budget: float) -> str | None:
        """The start's name, if it is a rule that is seen to be stable in the long run."""
        scenario = self._scenario
        name = str(getattr(self._teacher, "name", ""))
        if not (scenario.long_run and is_as_built(self._teacher, scenario) and is_rule(name)):
            return None
        seconds = min(_STABILITY_SHARE * budget, budgets.SIMULATION_SECONDS)
        try:
            verdict = stability_of(scenario, Candidate(name), seed, seconds)
        except InputError:  # It has been renamed.
            return None
        if verdict.stable is None:
            text = f"the budget is too short to see whether {name} is stable, so the agent will not fall back on it"
            warnings.warn(text, ResultWarning, stacklevel=5)
        return name if verdict.stable else None

    def resume(self, recorded: Start) -> None:
        """A search is not made again, since it has been paid for and its winner is on record."""
        if recorded.rule:
            self._build = functools.partial(names.make_policy, recorded.rule, self._scenario)

    def _gives_weights(self, ppo: PPO) -> bool:
        """Weights mean the same only in the same scenario, which scales the networks' inputs and outputs."""
        agent = self._agent
        return bool(agent and agent.scenario == self._scenario and agent.training.settings.width == ppo.settings.width)

    def is_warming_up(self, ppo: PPO, progress: float) -> bool:
        return progress < _WARM_UP_SHARE and ppo.updates < _WARM_UP_UPDATES

    def warm_up(self, ppo: PPO, progress: float) -> dict[str, float]:
        """In place of `PPO.update`. The actor plays, so it also learns what the teacher would do after its mistakes."""
        if not self._gives_weights(ppo):
            return ppo.update(progress, functools.partial(self._imitate, ppo))
        familiar = ppo.network.familiar.clone()  # It is part of the policy, and these first queues are short.
        statistics = ppo.update(progress, _keep_actor)
        ppo.network.familiar.copy_(familiar)
        return statistics

    def _imitate(self, ppo: PPO, batch: ActorBatch, learning_rate: float, logit_penalty: float) -> dict[str, float]:
        """Descend on equation (15): the cross-entropy of the teacher's actions."""
        labels = self._labels(batch.states)
        rows = len(labels)
        losses = []
        for _ in range(_IMITATION_EPOCHS):
            for minibatch in np.array_split(np.random.permutation(rows), min(rows, ppo.settings.minibatches)):
                logits = ppo.network.logits(batch.features[minibatch])
                loss = -ppo.network.log_prob(logits, batch.states.at(minibatch), labels[minibatch]).mean()
                ppo.actor_optimizer.descend(loss + logit_penalty * logits.square().mean(), learning_rate)
                losses.append(loss.item())
        return {"imitation_loss": float(np.mean(losses))}

    def _labels(self, states: States) -> Ints:
        allocate = checked(self._scenario, self._teacher)
        labels = np.empty_like(states.jobs)
        for t in np.unique(states.t).tolist():
            rows = states.t == t
            labels[rows] = allocate(t, states.jobs[rows], states.busy[rows])
        return labels


def _keep_actor(batch: ActorBatch, learning_rate: float, logit_penalty: float) -> dict[str, float]:
    return {}


def _saved_agent(path: str | Path) -> Agent:
    try:
        exists = Path(path).exists()
    except (OSError, ValueError):  # It is too long for a path, or holds a NUL.
        exists = False
    if not exists:
        raise InputError(f"start: {names.unknown_policy(str(path), registry.EVERYWHERE)}, or the folder of an agent")
    return load(path)
