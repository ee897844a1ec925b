"""Any model that acts on the environment's observations, as a policy that can be graded."""

from typing import Any

import numpy as np
from gymnasium import spaces

from qenv.envs import job_observation
from qenv.envs.context import context_of, observation_space
from qenv.envs.episodes import Episodes
from qenv.envs.job_adapter import JobModelPolicy
from qenv.envs.job_observation import MOST_VISIBLE
from qenv.envs.predictor import Predictor
from qenv.envs.variants import Variant, checked_variant
from qenv.envs.wrappers import MASK_CELLS, all_configurations, configurations_at, feasible_configurations
from qenv.periods.feasibility import as_counts
from qenv.periods.policy import BasePolicy
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints, model_of, real_capacity, real_needs
from qenv.support.errors import InputError
from qenv.support.validation import at, flag, whole


class ModelPolicy(BasePolicy):
    """What `as_policy` returns. ``repaired`` counts the model's actions that were infeasible.

    It acts in ``variant``, in an environment that was made for ``made_for``.
    """

    def __init__(self, predictor: Predictor, variant: Variant, made_for: Scenario, configurations: bool) -> None:
        super().__init__(variant.scenario, predictor.name)
        self.source = predictor.source
        self.repaired = 0
        self.deterministic = predictor.deterministic
        self._predictor = predictor
        self._variant = variant
        self._table = None  # The configurations, if actions are their indices.
        actions: spaces.Space[Any] = spaces.MultiDiscrete(variant.model.max_served + 1)
        if configurations or isinstance(predictor.action_space, spaces.Discrete):
            self._table = all_configurations(model_of(made_for))
            actions = spaces.Discrete(len(self._table))
        predictor.require_spaces(observation_space(made_for, variant.has_context), actions)

    def misfit(self, scenario: Scenario) -> str | None:
        had, wanted = (_what_a_model_meets(each, self._variant.has_context) for each in (self.scenario, scenario))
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
        cells = int((self._variant.model.max_served + 1).sum())
        if self._table is not None:
            cells += self._table.size
        rows = max(MASK_CELLS // cells, 1)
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
        masks: dict[str, Any] = {}
        if "action_masks" in self._predictor.parameters:
            if self._table is None:
                masks["action_masks"] = episodes.front.masks.T.astype(np.bool_, order="C")
            else:
                jobs = episodes.lanes.jobs.T
                busy = episodes.lanes.busy.T
                masks["action_masks"] = feasible_configurations(self.model, self._table, t, jobs, busy)
        if "next_class_mask" in self._predictor.parameters:
            masks["next_class_mask"] = episodes.next_class_masks
        return self._predictor(episodes.front.observations, **masks)

    def _counts(self, actions: Any, rows: int) -> Ints:
        if self._table is None:
            return as_counts(actions, (rows, self.model.n_classes), "the model's actions")
        return configurations_at(self._table, actions, rows, "the model's actions")


def as_policy(
    model: Any,
    scenario: ScenarioLike,
    *,
    normalize: Any = None,
    configurations: bool = False,
    visible: int | None = None,
    context: bool | ScenarioLike = False,
) -> Any:
    """A policy that acts as ``model`` would in the environment, including the repair of infeasible actions.

    A model with the spaces of ``ResourceQueueJobs-v0`` gives a job-level policy, which has ``start`` in place of
    ``allocate``.

    Args:
        model: Has Stable-Baselines3's ``predict``, or is a function from a batch of observations to actions. If it has
            a parameter ``action_masks`` or ``next_class_mask``, it gets that mask or that method.
        scenario: A built-in name, a path, a dict or a `Scenario`.
        normalize: A ``VecNormalize``, by default the model's own. Its statistics are read and never updated.
        configurations: Whether the actions are those of `ConfigurationActions`, for a model that has no
            ``action_space`` to show it.
        visible: For such a model that acts in ``ResourceQueueJobs-v0``: that environment's argument.
        context: Whether the observations are those of ``context=True``, for a model that has no ``observation_space``
            to show it. If that environment was made for another scenario, with more actions, give that scenario.

    Example:
        >>> greedy = qenv.as_policy(lambda observations: observations[:, :2].clip(0, 1).astype(int), "two-server")
        >>> greedy.allocate(0, [[1, 1]], [[0, 0]]).tolist(), greedy.repaired
        ([[1, 0]], 1)
    """
    scenario = load_scenario(scenario)
    predictor = Predictor(model, normalize)
    configurations = at("configurations", flag, configurations)
    visible = _visible_jobs(predictor, scenario) if visible is None else at("visible", whole(1, MOST_VISIBLE), visible)
    if visible and configurations:
        raise InputError("a model that starts single jobs takes no configurations: leave that argument out")
    if visible:
        return JobModelPolicy(predictor, scenario, visible)
    if not isinstance(context, bool):
        made_for = load_scenario(context)
        return ModelPolicy(predictor, checked_variant(made_for, scenario, True, "scenario"), made_for, configurations)
    context = context or _shape_seen(predictor) == observation_space(scenario, True).shape
    return ModelPolicy(predictor, Variant(scenario, context), scenario, configurations)


def _shape_seen(predictor: Predictor) -> tuple[int, ...] | None:
    return getattr(predictor.observation_space, "shape", None)


def _visible_jobs(predictor: Predictor, scenario: Scenario) -> int:
    """How many jobs the model sees, if its spaces are those of ``ResourceQueueJobs-v0``. Otherwise 0."""
    shape = _shape_seen(predictor)
    if not isinstance(predictor.action_space, spaces.Discrete) or shape == observation_space(scenario, False).shape:
        return 0
    visible = int(predictor.action_space.n) - 1
    return visible if shape == job_observation.observation_space(len(scenario.capacities), visible).shape else 0


def _what_a_model_meets(scenario: Scenario, context: bool) -> dict[str, Any]:
    """All of a scenario that shows in the observations, or decides which actions are feasible."""
    return {
        "objective": scenario.objective,
        "horizon": None if scenario.long_run else scenario.horizon,
        "arrival rates": model_of(scenario).arrival[:-1].astype(np.float32),
        "capacities": real_capacity(scenario)[:-1],
        "needs": real_needs(scenario),
        "preemption": scenario.preemptive,
        "context": context_of(scenario) if context else None,
    }
