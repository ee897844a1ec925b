"""Any model that acts on the environment's observations, as a policy that can be graded."""

import inspect
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from qenv.envs.episodes import Episodes
from qenv.envs.variants import Variant
from qenv.envs.wrappers import all_configurations, feasible_configurations
from qenv.periods.feasibility import as_counts
from qenv.periods.observation import observation_space
from qenv.periods.policy import BasePolicy
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints, model_of, real_capacity, real_needs
from qenv.support.errors import InputError, ResultWarning, shown
from qenv.support.validation import at, flag

_MASK_CELLS = 2**22  # The model is asked about few enough states at a time for their masks to stay this small.


class ModelPolicy(BasePolicy):
    """What `as_policy` returns. ``repaired`` counts the model's actions that were infeasible."""

    def __init__(self, source: Any, scenario: Scenario, normalize: Any, configurations: bool) -> None:
        super().__init__(scenario, getattr(source, "__name__", type(source).__name__))
        self.source, self.repaired = source, 0
        self.deterministic = getattr(source, "deterministic", True) is not False
        self._variant = Variant(scenario)
        self._has_predict = callable(getattr(source, "predict", None))
        if isinstance(source, type) or not (self._has_predict or callable(source)):
            raise InputError(
                f"model = {shown(source)}: must be an object with Stable-Baselines3's predict, "
                "or a function from a batch of observations to actions"
            )
        self._parameters = _parameter_names(source.predict if self._has_predict else source)
        self._normalize = _normalizer(source, normalize)
        self._require_observations(source, "the model")
        self._require_observations(self._normalize, "normalize")
        actions = getattr(source, "action_space", None)
        self._table = None  # The configurations, if actions are their indices.
        if configurations or isinstance(actions, spaces.Discrete):
            self._table = all_configurations(self.model)
        self._require_actions(actions)

    def _require_observations(self, holder: Any, who: str) -> None:
        theirs, ours = getattr(holder, "observation_space", None), observation_space(self.scenario)
        if theirs is not None and theirs.shape != ours.shape:
            raise InputError(
                f"{who} does not fit this scenario: it takes observations of the shape {theirs.shape}, and the "
                f"scenario's have {ours.shape}. Give the scenario that it was trained on"
            )

    def _require_actions(self, theirs: Any) -> None:
        ours: spaces.Space[Any] = spaces.MultiDiscrete(self.model.max_served + 1)
        if self._table is not None:
            ours = spaces.Discrete(len(self._table))
        if theirs is not None and theirs != ours:
            raise InputError(
                f"the model does not fit this scenario: its actions are {theirs}, and the scenario's are {ours}. "
                "Give the scenario that it was trained on"
            )

    def misfit(self, scenario: Scenario) -> str | None:
        had, wanted = _what_a_model_meets(self.scenario), _what_a_model_meets(scenario)
        different = [key for key in had if not np.array_equal(had[key], wanted[key])]
        if not different:
            return None
        if different[0] in ("objective", "horizon"):  # Schedules of two lengths always differ.
            different = different[:1]
        return (
            "the model sees and acts in the scenario that as_policy was given, and this one differs in its "
            f"{' and '.join(different)}. Call as_policy with this scenario"
        )

    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        cells = int((self.model.max_served + 1).sum())
        if self._table is not None:
            cells += self._table.size
        rows = max(_MASK_CELLS // cells, 1)
        parts = [self._play(t, jobs[lo : lo + rows], busy[lo : lo + rows]) for lo in range(0, len(jobs), rows)]
        return np.concatenate(parts)

    def _play(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        """Put real episodes in these states, so that observations, masks and repairs are the environment's own."""
        episodes = Episodes(self._variant, len(jobs), "repair")
        episodes.load(t, jobs, busy)
        episodes.refresh()
        episodes.front.actions[:] = self._counts(self._ask(episodes, t), len(jobs))
        episodes.step()
        self.repaired += int(episodes.front.repaired.sum())
        return episodes.lanes.served.T.copy()

    def _ask(self, episodes: Episodes, t: int) -> Any:
        observations = episodes.front.observations
        if self._normalize is not None:
            observations = self._normalize.normalize_obs(observations)
        masks: dict[str, Any] = {}
        if "action_masks" in self._parameters:
            if self._table is None:
                masks["action_masks"] = episodes.front.masks.T.astype(np.bool_, order="C")
            else:
                jobs, busy = episodes.lanes.jobs.T, episodes.lanes.busy.T
                masks["action_masks"] = feasible_configurations(self.model, self._table, t, jobs, busy)
        if "next_class_mask" in self._parameters:
            masks["next_class_mask"] = episodes.next_class_masks
        if not self._has_predict:
            return self.source(observations, **masks)
        answer = self.source.predict(observations, deterministic=True, **masks)
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError(f"the model's predict returned {shown(answer)}: it must return (actions, state)")
        if answer[1] is not None:
            raise InputError("the model is recurrent, and a policy is asked about states without their history")
        return answer[0]

    def _counts(self, actions: Any, rows: int) -> Ints:
        if self._table is None:
            return as_counts(actions, (rows, self.model.n_classes), "the model's actions")
        rule = f"must be one whole number from 0 to {len(self._table) - 1} for each of the {rows} observations"
        try:
            return self._table[as_counts(actions, (rows,), "the model's actions")]
        except (InputError, IndexError):
            raise InputError(f"the model's actions = {shown(actions)}: {rule}") from None


def as_policy(
    model: Any, scenario: ScenarioLike, *, normalize: Any = None, configurations: bool = False
) -> ModelPolicy:
    """A policy that acts as ``model`` would in the environment, including the repair of infeasible actions.

    Args:
        model: Has Stable-Baselines3's ``predict``, or is a function from a batch of observations to actions. If it has
            a parameter ``action_masks`` or ``next_class_mask``, it gets that mask or that method.
        scenario: A built-in name, a path, a dict or a `Scenario`.
        normalize: A ``VecNormalize``, by default the model's own. Its statistics are read and never updated.
        configurations: Whether the actions are those of `ConfigurationActions`, for a model that has no
            ``action_space`` to show it.

    Example:
        >>> greedy = qenv.as_policy(lambda observations: observations[:, :2].clip(0, 1).astype(int), "two-server")
        >>> greedy.allocate(0, [[1, 1]], [[0, 0]]).tolist(), greedy.repaired
        ([[1, 0]], 1)
    """
    return ModelPolicy(model, load_scenario(scenario), normalize, at("configurations", flag, configurations))


def _what_a_model_meets(scenario: Scenario) -> dict[str, Any]:
    """All of a scenario that shows in the observations, or decides which actions are feasible."""
    return {
        "objective": scenario.objective,
        "horizon": None if scenario.long_run else scenario.horizon,
        "arrival rates": model_of(scenario).arrival[:-1].astype(np.float32),
        "capacities": real_capacity(scenario)[:-1],
        "needs": real_needs(scenario),
        "preemption": scenario.preemptive,
    }


def _parameter_names(function: Any) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return set()


def _normalizer(model: Any, given: Any) -> Any:
    if given is not None:
        if not callable(getattr(given, "normalize_obs", None)):
            raise InputError(f"normalize = {shown(given)}: must be a VecNormalize, as from VecNormalize.load")
        return given
    if not hasattr(model, "get_vec_normalize_env"):
        return None
    own = model.get_vec_normalize_env()
    # A saved model leaves out its statistics. An on-policy one keeps this trace of having had some.
    if own is None and hasattr(model, "rollout_buffer") and getattr(model, "_last_original_obs", None) is not None:
        warnings.warn(
            "this model was trained under VecNormalize, and has lost its statistics. If they scaled its "
            "observations, pass them as normalize=VecNormalize.load(...)",
            ResultWarning,
            stacklevel=4,
        )
    return own
