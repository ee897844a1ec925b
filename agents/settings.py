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
    """PPO's settings. Costs, inputs and values are scaled from the scenario, so one set serves all."""

    envs: int = 512
    """Episodes played side by side."""
    rollout_steps: int = 16
    """Periods that each of them plays between two updates."""
    minibatches: int = 10
    """Gradient steps in one pass over a rollout."""
    epochs: int = 1
    """Passes over each rollout."""
    learning_rate: float = 8e-3
    """The first step size. It falls linearly to zero over the budget."""
    clip_range: float = 0.2
    """PPO's limit on the change in an action's probability."""
    temperature: float = 0.2
    """Weight of the entropy bonus, in standard deviations of the advantage. It falls to zero too."""
    restraint: float = 1e-4
    """Penalty on the actor's squared outputs. It keeps a mistaken choice from becoming too sure to unlearn."""
    shake: float = 0.5
    """Without preemption: the share of episodes in which, before each rollout, some served jobs go back to wait."""
    target_kl: float = 0.05
    """An update stops early once the policy has moved this far."""
    gae_lambda: float = 0.7
    """How far advantages trust what followed, rather than the critic."""
    value_lambda: float = 0.9
    """The same for the critic's targets."""
    next_states: int = 2
    """Next states drawn to estimate the value of each decision. 1 counts as 2, which the control variate needs."""
    width: int = 64
    """Units in each of the two hidden layers, for the actor and for the critic."""
    evaluations: int = 12
    """Simulations after the first update's, for the learning curve and to pick the best checkpoint."""
    evaluation_periods: int = 100_000
    """Episodes × horizon in each of those simulations."""
    challenge: float = 0.3
    """Weight of the loss that ranks the policy's allocations against distant ones. With 0 there is only PPO's."""

    def __post_init__(self) -> None:
        most = {"width": 4096, "evaluation_periods": 10**9}
        for field in fields(self):
            check = number(0, 1) if field.type is float else whole(1, most.get(field.name, 65_536))
            object.__setattr__(self, field.name, at(f".{field.name}", check, getattr(self, field.name)))

    def formerly_gave(self, earlier: Self) -> bool:
        """Whether the call that gives these settings gave ``earlier`` under the former defaults."""
        usual, had = vars(Settings()), vars(earlier)
        changed = {name for name, value in vars(self).items() if value != had[name]}
        if not changed > {"challenge"}:  # Then it is a run of today's, with other settings.
            return False
        return all(getattr(self, name) == usual[name] and had[name] == _FORMER_DEFAULTS.get(name) for name in changed)

    @classmethod
    def parse(cls, values: object) -> Self:
        """Settings from a table of the ones to change."""
        if isinstance(values, cls):
            return values
        if not isinstance(values, Mapping):
            raise BadValue(values, "must be a table of settings")
        known = [field.name for field in fields(cls)]
        for key, value in values.items():
            if key not in known:
                raise BadValue(value, f"unknown setting. {choices(key, known)}", f".{key}")
        return cls(**values)
