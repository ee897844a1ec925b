"""The attributes that mean more than they show when assigned: ``scenario``, ``spec`` and ``np_random``."""

import dataclasses
import enum
import os
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding

from qenv.scenario.catalog import load_scenario
from qenv.scenario.keys import Scenario
from qenv.support.errors import InputError, shown


class ReadOnlyError(InputError, AttributeError):
    """An attribute that cannot be assigned was."""


class ReadOnlyScenario:
    def _current_scenario(self) -> Scenario:
        raise NotImplementedError

    @property
    def scenario(self) -> Scenario:
        """The scenario that is being played."""
        return self._current_scenario()

    @scenario.setter
    def scenario(self, value: object) -> None:
        raise ReadOnlyError(
            'scenario is read-only. Use reset(options={"scenario": other}) for other rates, costs or initial jobs, '
            "and a new environment for anything else"
        )


class QueueAttributes(ReadOnlyScenario):
    """For the single and the vector environment.

    Episodes draw from keys, and only the keys come from ``np_random``. So each step and reset checks that
    ``np_random`` is still the generator that the keys came from, and draws new ones if it is not.
    """

    _spec: EnvSpec | None = None
    _np_random: np.random.Generator | None
    _np_random_seed: int | None
    _followed: np.random.Generator | None = None  # Where the keys came from.

    @property
    def np_random(self) -> np.random.Generator:
        """Assign a generator, and it decides all that happens from then on."""
        if self._np_random is None:
            self._np_random, self._np_random_seed = seeding.np_random()
        return self._np_random

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        if not isinstance(value, np.random.Generator):
            raise InputError(f"np_random = {shown(value)}: must be a Generator, such as np.random.default_rng(seed)")
        self._np_random = value
        self._np_random_seed = -1  # Gymnasium's mark for an unknown seed.
        self._followed = None  # The same generator may be back in another state.

    @property
    def spec(self) -> EnvSpec | None:
        """How ``gym.make`` made this environment, with its arguments as plain JSON."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            spec = dataclasses.replace(spec, kwargs=self._plain_arguments(spec.kwargs))
        self._spec = spec

    def _plain_arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        return {key: _plain(key, value) for key, value in given.items()}


def _plain(key: str, value: Any) -> Any:
    if key == "scenario" and not isinstance(value, str):
        return load_scenario(getattr(value, "scenario", value)).to_dict()  # A fit holds one.
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, np.generic):
        return value.item()
    return value
