"""One PPO update: collect a rollout, estimate advantages, fit the critic, update the actor.

Start at `PPO.update`. The equation numbers are those of docs/ppo.md. It differs from textbook PPO in four ways:

- It reads no sampled rewards. `agents.action_values` estimates Q(s, a) from the model, with far less noise.
- The baseline of an action is the value of a second action from the policy, on common random numbers.
- TD errors are centred within each period, so the critic need not learn the level of the cost. In the long run that
  also subtracts the average cost, so the critic learns relative values.
- The actor's loss has two more terms: a penalty on its logits, and a ranking loss against off-policy candidates.

In the long run the critic also has a quadratic part (`agents.quadratic`), and long backlogs cost extra. If big
jobs need drains there, the actor learns more slowly.

Nothing is discounted. A value is minus a cost, so higher is better. An action's *score* is its unnormalised log-weight,
which is linear in the logits (`baselines.choice`).
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.action_values import ActionValues, NextStates
from agents.network import Network, States
from agents.optimizer import Soap
from agents.ranking import CANDIDATE_SHARE, ranking_loss, sample_candidates
from agents.settings import Settings
from agents.training_envs import TrainingEnvs, training_scenario, workload_penalty
from baselines.choice import SAMPLE, score_terms
from qenv.envs.episodes import Flags
from qenv.periods.feasibility import count_startable
from qenv.periods.sampling import derived_seed
from qenv.scenario.keys import Scenario
from qenv.scenario.load import ever_present
from qenv.scenario.model import Floats, Ints, model_of

_WARM_UP_UPDATES = 4  # The learning rate rises over these, while the critic is still untrained.
_WARM_EXPLORATION = 0.25  # the share of the entropy coefficient that is left after a warm start
_SLOW_ACTOR = 0.1  # of the learning rate. Where drains matter, values settle slowly, and it must not outrun them.

# Random streams for `derived_seed`. `agents.agent` uses 3, `agents.training` 5, and `agents.warm_start` 6.
_NETWORK_STREAM = 0
_ENVS_STREAM = 1
_UPDATE_STREAM = 2
_CONTROL_VARIATE_STREAM = 4


class Rollout(NamedTuple):
    """A row for each step of each environment, step by step."""

    states: States
    actions: Ints  # (row, class): the jobs served, those already in service included
    log_probs: Floats
    dones: Flags  # (step, environment): the episode ended with this step


class CriticBatch(NamedTuple):
    """All rows of a rollout."""

    states: States
    features: Tensor
    values: Floats  # before the fit
    td_errors: Floats
    returns: Floats  # the TD(λ) targets
    next_states: NextStates  # to fit the control variate. Rows for the baselines and candidates follow the rollout's


class ActorBatch(NamedTuple):
    """The decisions of a rollout: the rows in which some job could start."""

    states: States
    features: Tensor
    actions: Ints
    log_probs: Tensor  # under the policy that collected the rollout
    advantages: Tensor
    candidate_terms: Tensor  # the candidate's `score_terms` minus the action's
    candidate_gains: Tensor  # Q(s, candidate) − Q(s, action), scaled like the advantages; 0 without a candidate


ActorStep = Callable[[ActorBatch, float, float], dict[str, float]]  # like `PPO.update_actor`


class PPO:
    """The networks, optimisers and environments of a training run. It draws from NumPy's global generator."""

    def __init__(self, scenario: Scenario, settings: Settings, seed: int, warm: bool = False) -> None:
        scenario = training_scenario(scenario)
        self.settings = settings
        self.seed = seed
        self.updates = 0
        self._exploration = _WARM_EXPLORATION if warm else 1
        self.network = Network(scenario, settings.width, derived_seed(seed, _NETWORK_STREAM))
        self._actor_rate = _SLOW_ACTOR if scenario.long_run and needs_drains(scenario) else 1
        self.envs = TrainingEnvs(scenario, settings.envs, derived_seed(seed, _ENVS_STREAM))
        self.action_values = ActionValues(scenario, self.network, settings, derived_seed(seed, _CONTROL_VARIATE_STREAM))
        self.actor_optimizer = Soap(self.network.actor)
        self.critic_optimizer = Soap(self.network.critic)

    @property
    def steps(self) -> int:
        """Environment steps so far."""
        return self.updates * self.settings.envs * self.settings.rollout_steps

    def update(self, progress: float, actor_step: ActorStep | None = None) -> dict[str, float]:
        """Learn from one rollout, with the share ``progress`` of the budget used. Returns statistics to log.

        A warm-up passes its own ``actor_step``, in place of `update_actor`.
        """
        settings = self.settings
        annealing = max(1 - progress, 0.01)
        warm_up = min((self.updates + 1) / _WARM_UP_UPDATES, 1)
        learning_rate = settings.learning_rate * annealing * warm_up
        entropy_coefficient = settings.temperature * annealing * self._exploration
        logit_penalty = settings.restraint * annealing
        randomised_share = settings.shake * annealing
        # Each update has its own seed, so a resumed run repeats exactly.
        np.random.seed(derived_seed(self.seed, _UPDATE_STREAM, self.updates) % 2**32)

        rollout = self.collect(randomised_share)
        critic_batch, actor_batch = self.estimate_advantages(rollout, entropy_coefficient)
        critic_statistics = self.fit_critic(critic_batch, learning_rate, annealing * warm_up)
        if actor_step:
            actor_statistics = actor_step(actor_batch, learning_rate, logit_penalty)
        else:
            actor_statistics = self.update_actor(actor_batch, learning_rate * self._actor_rate, logit_penalty)

        self.updates += 1
        schedules = {"learning_rate": learning_rate, "clip_range": settings.clip_range}
        return schedules | critic_statistics | actor_statistics

    @torch.no_grad()
    def collect(self, randomised_share: float) -> Rollout:
        """Sample the policy for ``rollout_steps`` periods in every environment.

        Without preemption, it first sends some jobs in service back to wait, in ``randomised_share`` of them.
        """
        network = self.network
        if not network.model.preemptive:
            self.envs.randomise_states(randomised_share)

        visited, actions, log_probs, dones = [], [], [], []
        for _ in range(self.settings.rollout_steps):
            states = self.envs.states()
            logits = network.logits(network.features(*network.tensors(states)))
            sample = network.choose(logits, states, SAMPLE)
            action = states.busy + sample.started
            done = self.envs.step(action)
            visited.append(states)
            actions.append(action)
            log_probs.append(sample.log_prob)
            dones.append(done)

        states = States.concatenate(visited)
        network.track_queue_lengths(states)
        return Rollout(states, np.concatenate(actions), np.concatenate(log_probs, dtype=np.float32), np.stack(dones))

    @torch.no_grad()
    def estimate_advantages(self, rollout: Rollout, entropy_coefficient: float) -> tuple[CriticBatch, ActorBatch]:
        """The critic's targets and the actor's advantages, both from the networks as they were in the rollout."""
        network = self.network
        settings = self.settings
        states = rollout.states
        state_tensors = network.tensors(states)
        features = network.features(*state_tensors)
        values = network.value(features, *state_tensors).numpy()

        # The actor learns only from decisions. If there is none, one row keeps its batch from being empty.
        startable = count_startable(network.model, *states)
        decisions = np.flatnonzero(startable.any(axis=1)) if startable.any() else np.arange(1)
        decision_states = states.at(decisions)
        actions = rollout.actions[decisions]
        log_probs = rollout.log_probs[decisions]

        # Each decision gets two alternatives: a second sample as its baseline, and a candidate for the ranking loss.
        logits = network.logits(features[decisions])
        baseline = network.choose(logits, decision_states, SAMPLE)
        ranking_weight = settings.challenge
        has_candidate = np.random.random((len(decisions), 1)) < (CANDIDATE_SHARE if ranking_weight else 0)
        candidates = np.where(has_candidate, sample_candidates(network, logits.numpy(), decision_states), actions)
        alternatives = np.stack([decision_states.busy + baseline.started, candidates])
        q_values, gains, next_states = self.action_values.compare(states, rollout.actions, decisions, alternatives)
        baseline_gains, candidate_gains = gains  # each is Q(s, alternative) − Q(s, action)

        if network.model.cycle:
            q_values = q_values - workload_penalty(network.model, states)

        # Equations (7) and (9): centred TD errors and TD(λ) targets.
        td_errors = centre_by_period(q_values - values, states.t)
        returns = values + td_errors + gae_tail(td_errors, rollout.dones, settings.value_lambda)

        # Equations (10) and (11): the advantages, then scaled and with an entropy bonus. They are GAE, with
        # Q(s, action) − Q(s, baseline) in place of its first TD error.
        advantages = gae_tail(td_errors, rollout.dones, settings.gae_lambda)
        advantages[decisions] -= baseline_gains
        scale = advantages.std() + 1e-12
        entropy_bonus = baseline.log_prob - log_probs  # The entropy has no closed form, so its gradient is sampled.
        advantages = advantages[decisions] / scale + entropy_coefficient * entropy_bonus

        action_terms = score_terms(actions - decision_states.busy, startable[decisions])
        candidate_terms = score_terms(candidates - decision_states.busy, startable[decisions])
        critic_batch = CriticBatch(states, features, values, td_errors, returns, next_states)
        actor_batch = ActorBatch(
            states=decision_states,
            features=features[decisions],
            actions=actions,
            log_probs=torch.from_numpy(log_probs),
            advantages=torch.from_numpy(advantages).float(),
            candidate_terms=torch.from_numpy(candidate_terms - action_terms).float(),
            candidate_gains=torch.from_numpy(candidate_gains / scale).float(),
        )
        return critic_batch, actor_batch

    def fit_critic(self, batch: CriticBatch, learning_rate: float, annealing: float) -> dict[str, float]:
        """Fit the control variate to the sampled next states, and the values to the returns."""
        settings = self.settings
        rows = len(batch.returns)
        self.action_values.fit(batch.next_states, math.ceil(rows / settings.minibatches), learning_rate)

        t, jobs, busy = self.network.tensors(batch.states)
        returns = torch.from_numpy(batch.returns).float()
        for _ in range(settings.epochs):
            for minibatch in torch.from_numpy(np.random.permutation(rows)).chunk(settings.minibatches):
                values = self.network.value(batch.features[minibatch], t[minibatch], jobs[minibatch], busy[minibatch])
                value_loss = (values - returns[minibatch]).square().mean()
                self.critic_optimizer.descend(value_loss, learning_rate)

        if quadratic := self.network.quadratic:
            counts = torch.cat([jobs - busy, busy], dim=1).double().numpy()
            means, residuals = batch.next_states.means[:rows], batch.next_states.residuals[:rows, 0]
            quadratic.fit(counts, means.numpy(), residuals.numpy(), batch.td_errors, annealing)

        errors = batch.returns - batch.values
        return {
            "value_loss": float(np.square(errors).mean()),
            "explained_variance": float(1 - errors.var() / batch.returns.var()) if batch.returns.var() else math.nan,
        }

    def update_actor(self, batch: ActorBatch, learning_rate: float, logit_penalty: float) -> dict[str, float]:
        """Descend on the loss of equation (14), until the epochs end or the policy has moved too far."""
        settings = self.settings
        ranking_weight = settings.challenge
        rows = len(batch.actions)
        statistics = _Means()
        for _ in range(settings.epochs):
            for minibatch in np.array_split(np.random.permutation(rows), min(rows, settings.minibatches)):
                logits = self.network.logits(batch.features[minibatch])
                log_probs = self.network.log_prob(logits, batch.states.at(minibatch), batch.actions[minibatch])
                log_ratio = log_probs - batch.log_probs[minibatch]
                ratio = log_ratio.exp()
                clipped_ratio = ratio.clamp(1 - settings.clip_range, 1 + settings.clip_range)
                advantages = batch.advantages[minibatch]
                clip_loss = -torch.min(advantages * ratio, advantages * clipped_ratio)

                # The gradients of the clipped loss and of entropy vanish on a near-deterministic policy. These do not.
                logit_loss = logits.square().mean(dim=(1, 2))
                rank_loss = ranking_loss(logits, batch.candidate_terms[minibatch], batch.candidate_gains[minibatch])
                loss = (clip_loss + logit_penalty * logit_loss + ranking_weight * rank_loss).mean()

                approx_kl = (ratio - 1 - log_ratio).mean()
                statistics.add(
                    loss=loss,
                    policy_gradient_loss=clip_loss,
                    logit_loss=logit_loss,
                    ranking_loss=rank_loss,
                    entropy_loss=log_probs,  # minus the sampled entropy, as Stable-Baselines3 logs it
                    approx_kl=approx_kl,
                    clip_fraction=ratio != clipped_ratio,
                )
                if approx_kl > 1.5 * settings.target_kl:
                    return statistics.means()
                self.actor_optimizer.descend(loss, learning_rate)
        return statistics.means()

    def state(self) -> dict[str, Tensor]:
        """All that a checkpoint needs to resume the run, not copied. Checkpoints call the environments ``lanes``."""
        network = with_prefix("network", self.network.state_dict())
        envs = with_prefix("lanes", self.envs.tensors())
        counts = {"counts": torch.tensor([self.updates, self.envs.repaired])}
        return network | envs | self._optimisation_state() | counts

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Resume from a `state`. Before format 3 it had Adam's moments and no control variate: those start afresh."""
        self.network.load_weights(under_prefix("network", tensors))
        restored = with_prefix("lanes", self.envs.tensors())
        if not under_prefix("adam", tensors):
            restored |= self._optimisation_state()
        for name, value in restored.items():
            value.copy_(tensors[name])
        self.updates, self.envs.repaired = tensors["counts"].tolist()

    def _optimisation_state(self) -> dict[str, Tensor]:
        """Checkpoints call the control variate's coefficients ``slopes``."""
        return (
            with_prefix("slopes", self.action_values.coefficients.state_dict())
            | with_prefix("soap.actor", self.actor_optimizer.tensors())
            | with_prefix("soap.critic", self.critic_optimizer.tensors())
            | with_prefix("soap.slopes", self.action_values.optimizer.tensors())
        )


def needs_drains(scenario: Scenario) -> bool:
    """Without preemption, at most two jobs of some class fit at once, and smaller jobs can keep them out."""
    model = model_of(scenario)
    most = model.max_served[ever_present(model, np.array([job.initial for job in scenario.classes]))]
    return not scenario.preemptive and bool(((most <= 2) & (most < most.max(initial=0))).any())


def centre_by_period(errors: Floats, t: Ints) -> Floats:
    """Each error minus the mean error of its period.

    That would erase an error that is alone in its period, as with ``envs=1``. Those form one group of their own, and
    if there is only one, it stays as it is.
    """
    group = np.where(np.bincount(t)[t] > 1, t + 1, 0)
    size = np.bincount(group)[group]
    means = np.where(size > 1, np.bincount(group, errors)[group] / size, 0)
    return errors - means


def gae_tail(td_errors: Floats, dones: Flags, decay: float) -> Floats:
    """Equation (8): GAE without its first term, λ δ[i + 1] + λ² δ[i + 2] + … to the end of the episode or rollout."""
    td_errors = td_errors.reshape(dones.shape)
    tail = np.zeros(dones.shape)
    for step in reversed(range(len(dones) - 1)):
        tail[step] = np.where(dones[step], 0, decay * (td_errors[step + 1] + tail[step + 1]))
    return tail.ravel()


class _Means:
    """The mean of each statistic over the minibatches."""

    def __init__(self) -> None:
        self._history: defaultdict[str, list[float]] = defaultdict(list)

    def add(self, **statistics: Tensor) -> None:
        for name, values in statistics.items():
            self._history[name].append(values.detach().float().mean().item())

    def means(self) -> dict[str, float]:
        return {name: sum(values) / len(values) for name, values in self._history.items()}


def with_prefix(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": value for name, value in tensors.items()}


def under_prefix(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(f"{prefix}."): value for name, value in tensors.items() if name.startswith(f"{prefix}.")}
