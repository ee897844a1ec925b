"""Every hyperparameter of training."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Self

from qenv.support.errors import choices
from qenv.support.validation import BadValue, at, number, whole

# The defaults that differed before agent format 3. A run that began under them goes on under them.
_FORMER_DEFAULTS = {
    "envs": 256,
    "rollout_steps": 32,
    "minibatches": 8,
    "epochs": 2,
    "learning_rate": 3e-3,
    "temperature": 0.1,
    "restraint": 1e-3,
    "challenge": 0.0,
}


@dataclass(frozen=True)
class Settings:
    """PPO's hyperparameters. Costs, inputs and values are scaled from the scenario, so one set serves all.

    docs/ppo.md gives their symbols in the equations. Those that are annealed fall linearly over the budget, to 1%.

    Args:
        envs: Parallel environments.
        rollout_steps: Periods that each environment plays between two updates.
        minibatches: Gradient steps in one epoch.
        epochs: Passes over each rollout.
        learning_rate: For all three networks. It is annealed.
        clip_range: PPO's ε. The probability ratio is clipped to 1 ± ε.
        temperature: The entropy coefficient, in standard deviations of the advantage. It is annealed.
        restraint: The logit penalty: the weight of the squared logits, which keeps the softmax from saturating. It is
            annealed.
        shake: Start-state randomisation, without preemption: the share of the environments in which some jobs in
            service go back to wait before each rollout. It is annealed.
        target_kl: The actor's update stops early once the approximate KL divergence passes 1.5 times this.
        gae_lambda: The λ of generalised advantage estimation (GAE).
        value_lambda: The λ of the critic's TD(λ) targets.
        next_states: Next states sampled to estimate each action value. 1 counts as 2, which the control variate needs.
        width: Units in each of the two hidden layers, for the actor and for the critic.
        evaluations: Simulations after the first update's, for the learning curve and to pick the best checkpoint.
        evaluation_periods: Episodes × horizon in each of those simulations.
        challenge: The weight of the ranking loss, which ranks the policy's actions against distant candidates.
            0 turns it off.

    Example:
        >>> settings = agents.Settings(envs=64, gae_lambda=0.9)
        >>> settings.envs * settings.rollout_steps  # steps per update
        1024
    """

    envs: int = 512
    rollout_steps: int = 16
    minibatches: int = 10
    epochs: int = 1
    learning_rate: float = 8e-3
    clip_range: float = 0.2
    temperature: float = 0.2
    restraint: float = 1e-4
    shake: float = 0.5
    target_kl: float = 0.05
    gae_lambda: float = 0.7
    value_lambda: float = 0.9
    next_states: int = 2
    width: int = 64
    evaluations: int = 12
    evaluation_periods: int = 100_000
    challenge: float = 0.3

    def __post_init__(self) -> None:
        most = {"width": 4096, "evaluation_periods": 10**9}
        for field in fields(self):
            check = number(0, 1) if field.type is float else whole(1, most.get(field.name, 65_536))
            object.__setattr__(self, field.name, at(f".{field.name}", check, getattr(self, field.name)))

    def formerly_gave(self, earlier: Self) -> bool:
        """Whether ``earlier`` matches these settings, except that it has the legacy defaults, from before format 3.

        A checkpoint records every setting, and not which ones the caller gave. So repeating the call that began an old
        run now gives other settings. This recognises that case, so that the run can resume with those it recorded:
        each setting that differs has today's default here, and the legacy default in ``earlier``.
        """
        defaults = vars(Settings())
        recorded = vars(earlier)
        changed = {name for name, value in vars(self).items() if value != recorded[name]}
        # A legacy run differs in ``challenge``, which it lacked, and in at least one more setting.
        if not changed > {"challenge"}:
            return False
        return all(
            getattr(self, name) == defaults[name] and recorded[name] == _FORMER_DEFAULTS.get(name) for name in changed
        )

    @classmethod
    def parse(cls, values: object) -> Self:
        """Settings from a table of the ones to change.

        Args:
            values: A mapping from field names to values, or `Settings`.

        Example:
            >>> agents.Settings.parse({"epochs": 2}).epochs
            2
        """
        if isinstance(values, cls):
            return values
        if not isinstance(values, Mapping):
            raise BadValue(values, "must be a table of settings")
        known = [field.name for field in fields(cls)]
        for key, value in values.items():
            if key not in known:
                raise BadValue(value, f"unknown setting. {choices(key, known)}", f".{key}")
        return cls(**values)
