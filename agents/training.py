"""Training to a budget: evaluation, the best checkpoint, and resuming. The update itself is in `agents.ppo`."""

import contextlib
import dataclasses
import json
import math
import platform
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np
import safetensors.torch
import threadpoolctl
import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from agents.agent import Agent, CurvePoint, Training, keep_earlier_agent, write_curve
from agents.network import one_thread
from agents.ppo import PPO, under_prefix, with_prefix
from agents.selection import is_clearly_positive, select
from agents.settings import Settings
from agents.warm_start import StartLike, WarmStart
from qenv.periods.sampling import derived_seed
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.model import Floats
from qenv.support.errors import InputError, ResultWarning
from qenv.support.files import PathLike, write_atomically
from qenv.support.statistics import half_width
from qenv.support.validation import at, number, seed_value, whole

DEFAULT_SECONDS = 60.0
CHECKPOINT = "checkpoint.safetensors"
_CHECKPOINT_SECONDS = 10
_AFRESH = "Delete it to start afresh, or choose another folder"
_LIBRARIES = ("resource-queue", "torch", "stable-baselines3", "sb3-contrib", "gymnasium", "numpy", "numba")
_ONE_AT_A_TIME = threading.RLock()

_SELECTION_STREAM = 5  # for `derived_seed`. `agents.ppo` lists the others.
_SELECTION_SHARE = 0.12  # of a budget in seconds: what is kept for the final choice in the long run
_STEPS_PER_PERIOD = 300  # of training, for each period that this choice may simulate. That takes about its share.

Weights = dict[str, torch.Tensor]


def train(
    scenario: ScenarioLike,
    seed: int = 0,
    seconds: float | None = None,
    steps: int | None = None,
    *,
    start: StartLike | None = None,
    settings: Settings | None = None,
    out: PathLike | None = None,
    tensorboard: PathLike | None = None,
    progress: Callable[[float, float | None], object] | None = None,
) -> Agent:
    """Train PPO on one core, and return the best checkpoint.

    In the long run it chooses that by longer runs, which take some seconds at least, and warns unless its queues settle
    there.
    docs/ppo.md gives the method.

    Args:
        scenario: A built-in name, a path, a dict or a `qenv.Scenario`.
        seed: Of the initial weights and of every random draw.
        seconds: The budget in wall-clock time. It is 60 unless this or ``steps`` is given.
        steps: The budget in environment steps, in place of ``seconds``. The same steps and seed give the same agent.
        start: A policy to start from, in place of random weights: ``"pretrained"``, a rule's name, a policy, an agent
            or its folder. An agent may be of another scenario, if it knows the classes by name. The budget includes the
            warm-up, and a search such as ``"tuned"``.
        settings: The hyperparameters.
        out: A folder for checkpoints and the final agent. The same call resumes an interrupted run from it. A finished
            agent there is kept in a subfolder, which a warning names.
        tensorboard: A folder for TensorBoard's logs.
        progress: Called after each update with the share of the budget used and the latest simulated cost.

    Example:
        >>> agent = agents.train("two-server", seed=0, steps=16_384)
        >>> agent.curve[-1].steps
        16384
    """
    if seconds is not None and steps is not None:
        raise InputError(f"seconds = {seconds} and steps = {steps}: give one budget, not both")
    seconds = at("seconds", number(0.001, 1e8), DEFAULT_SECONDS if seconds is None else seconds)
    settings = at("settings", Settings.parse, settings or {})
    if steps is not None:
        steps = at("steps", whole(1, 10**15), steps)
        shorter = min(settings.rollout_steps, math.ceil(steps / settings.envs))
        settings = dataclasses.replace(settings, rollout_steps=shorter)
    versions = {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
    seed = at("seed", seed_value, seed)
    scenario = load_scenario(scenario)
    if scenario.long_run:
        seconds *= 1 - _SELECTION_SHARE
    warm = None if start is None else WarmStart(start, scenario, seed)
    record = warm.record if warm else None
    training = Training(scenario=scenario, seed=seed, settings=settings, start=record, versions=versions)
    folder = None if out is None else Path(out)
    with _own_process_state(), contextlib.closing(_logger(tensorboard)) as logger:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        if folder and (folder / CHECKPOINT).exists():
            run = _resumed(training, folder / CHECKPOINT, logger)
            if warm and run.training.start:
                warm.resume(run.training.start)
        else:
            run = _Run(training, logger)
            if warm:
                run.begin(warm, math.inf if steps else seconds)
        if folder:
            keep_earlier_agent(folder)  # Now, since the first checkpoint replaces its learning curve.
        checkpointed_at = time.monotonic()
        while run.progress < 1:
            before = run.progress
            began = time.monotonic()
            warming_up = warm and warm.is_warming_up(run.ppo, before)
            statistics = warm.warm_up(run.ppo, before) if warm and warming_up else run.ppo.update(before)
            update_seconds = time.monotonic() - began
            run.progress = run.share_used(seconds, update_seconds) if steps is None else run.ppo.steps / steps
            finished = run.progress >= 1
            evaluation_due = finished or int(run.progress * settings.evaluations) > int(before * settings.evaluations)
            warmed_up = warm and warming_up and not warm.is_warming_up(run.ppo, run.progress)
            if warmed_up:
                run.end_warm_up()
            if evaluation_due or warmed_up or not run.training.curve:
                run.evaluate(statistics)
            checkpoint_due = evaluation_due or time.monotonic() - checkpointed_at > _CHECKPOINT_SECONDS
            if folder and checkpoint_due and not finished:
                run.checkpoint(folder)
                checkpointed_at = time.monotonic()
            if progress:
                progress(min(run.progress, 1), run.training.curve[-1].cost)
        agent = run.result()
        if folder:
            agent.save(folder)
            (folder / CHECKPOINT).unlink(missing_ok=True)
        agent.training.warn_if_unsettled("the agent")
    return agent


class _Run:
    """PPO, with its learning curve, its best weights so far and its use of the budget."""

    def __init__(self, training: Training, logger: Logger) -> None:
        self._started_at = time.monotonic()
        self.training = training
        self.ppo = PPO(training.scenario, training.settings, training.seed, warm=bool(training.start))
        self.progress = 0.0  # the share of the budget used
        self.best_weights: Weights = {}
        self._warmed_up: dict[int, Weights] = {}  # the weights at the end of a warm-up, under their steps
        self._best_costs = np.zeros(0)  # per validation episode, of the evaluation with the lowest mean
        self._evaluation_seconds = 0.0
        self._logger = logger

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started_at

    def begin(self, warm: WarmStart, budget: float) -> None:
        """The first checkpoint comes before any update, so that an agent's own weights are among the candidates."""
        start = warm.begin(self.ppo, budget)
        if start.rule and self.seconds > budget / 2:
            text = f"the search of {start.policy} took {self.seconds:.0f} s, which leaves little or no time to train"
            warnings.warn(f"{text}. Give more seconds, or start from {start.rule}", ResultWarning, stacklevel=3)
        self.training = self.training.model_copy(update={"start": start})
        self.evaluate({})

    def share_used(self, budget: float, update_seconds: float) -> float:
        """The progress through a budget in seconds, after an update. Time is kept for the evaluations still due."""
        remaining = 1 - self.progress
        evaluations_due = math.ceil(remaining * self.training.settings.evaluations)
        seconds_left = budget - self.seconds - self._evaluation_seconds * evaluations_due
        if seconds_left <= update_seconds:
            return 1
        return self.progress + remaining * update_seconds / (update_seconds + seconds_left)

    def evaluate(self, statistics: dict[str, float]) -> None:
        """Add a point to the learning curve, and log it with the latest update's ``statistics``."""
        began = time.monotonic()
        training = self.training
        weights = self._weights()
        costs = training.validation_costs(Agent(training, weights))
        cost = float(costs.mean())
        ci95 = half_width(costs)
        best = not self.best_weights or not self._is_worse(costs)
        if best:
            self.best_weights = weights
        if not self._best_costs.size or cost < self._best_costs.mean():
            self._best_costs = costs  # The reference stays at the lowest, or small increases could add up.
        point = CurvePoint(steps=self.ppo.steps, seconds=round(self.seconds, 2), cost=cost, ci95=ci95, best=best)
        self.training = training.model_copy(
            update={"curve": (*training.curve, point), "repaired": self.ppo.envs.repaired}
        )
        for name, value in statistics.items():
            self._logger.record(f"train/{name}", value)
        self._logger.record("eval/cost", cost)
        self._logger.dump(self.ppo.steps)
        took = time.monotonic() - began
        self._evaluation_seconds = min(self._evaluation_seconds or took, took)  # The first may compile.

    def _weights(self) -> Weights:
        return {name: value.clone() for name, value in self.ppo.network.state_dict().items()}

    def _is_worse(self, costs: Floats) -> bool:
        """Whether these costs are significantly above the lowest so far, in a paired comparison.

        Later policies tend to be better by less than the noise, and one of a dozen earlier ones is often lucky.
        """
        return is_clearly_positive(costs - self._best_costs)

    def end_warm_up(self) -> None:
        self._warmed_up = {self.ppo.steps: self._weights()}

    def result(self) -> Agent:
        """The best checkpoint. In the long run, longer runs also try the warm-up's and the last."""
        training = self.training
        if not training.scenario.long_run:
            return Agent(training, self.best_weights)
        best_steps = max(point.steps for point in training.curve if point.best)
        finalists = self._warmed_up | {best_steps: self.best_weights, self.ppo.steps: self._weights()}
        steps = sorted(finalists)
        policies = [Agent(training, finalists[each]) for each in steps]
        seed = derived_seed(training.seed, _SELECTION_STREAM)
        index, unsettled = select(training.scenario, policies, seed, self.ppo.steps / _STEPS_PER_PERIOD)
        won = steps[index]
        curve = tuple(p if p.steps < won else p.model_copy(update={"best": p.steps == won}) for p in training.curve)
        return Agent(training.model_copy(update={"curve": curve, "unsettled": unsettled}), finalists[won])

    def checkpoint(self, folder: Path) -> None:
        tensors = self.ppo.state() | with_prefix("best", self.best_weights)
        for steps, weights in self._warmed_up.items():
            tensors |= with_prefix("warm", weights) | {"warm_steps": torch.tensor(steps)}
        tensors["best_costs"] = torch.from_numpy(self._best_costs)
        tensors["budget"] = torch.tensor([self.progress, self.seconds], dtype=torch.float64)
        metadata = {"training": json.dumps(self.training.to_dict())}
        write_atomically(folder / CHECKPOINT, safetensors.torch.save(tensors, metadata))
        write_curve(folder, self.training.curve)

    def restore(self, tensors: dict[str, torch.Tensor]) -> None:
        self.ppo.restore(tensors)
        self.best_weights = under_prefix("best", tensors)
        if "warm_steps" in tensors:
            self._warmed_up = {int(tensors["warm_steps"]): under_prefix("warm", tensors)}
        self._best_costs = tensors["best_costs"].numpy()
        self.progress, spent = tensors["budget"].tolist()
        self._started_at -= spent


def _resumed(wanted: Training, path: Path, logger: Logger) -> _Run:
    with _reading(path), safetensors.safe_open(path, "pt") as file:
        earlier = Training.parse(json.loads(file.metadata()["training"]), str(path))
    if wanted.settings.formerly_gave(earlier.settings):
        wanted = wanted.model_copy(update={"settings": earlier.settings})
    for key in ("scenario", "seed", "settings"):
        if getattr(earlier, key) != getattr(wanted, key):
            raise InputError(f"{path} is an unfinished run whose {key} differs from this one's. {_AFRESH}")
    if (earlier.start and earlier.start.identity) != (wanted.start and wanted.start.identity):
        raise InputError(
            f"{path} is an unfinished run whose start differs from this one's: it began from "
            f"{earlier.start or 'scratch'}. {_AFRESH}"
        )
    run = _Run(earlier.model_copy(update={"versions": wanted.versions}), logger)
    with _reading(path):
        run.restore(safetensors.torch.load(path.read_bytes()))
    return run


@contextlib.contextmanager
def _reading(checkpoint: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RuntimeError):
        raise InputError(f"{checkpoint} is not a readable checkpoint. {_AFRESH}") from None


def _logger(tensorboard: PathLike | None) -> Logger:
    if tensorboard is None:
        return Logger(None, [])
    try:
        return Logger(None, [TensorBoardOutputFormat(str(tensorboard))])
    except AssertionError:  # How Stable-Baselines3 says that it is missing.
        raise InputError("logging to TensorBoard needs it installed: run  pip install tensorboard") from None


@contextlib.contextmanager
def _own_process_state() -> Iterator[None]:
    """One thread, since sums over several depend on their number; and NumPy's generator left as it was found.

    Both belong to the whole process, so runs in different threads take turns.
    """
    with _ONE_AT_A_TIME, torch.enable_grad(), threadpoolctl.threadpool_limits(1, "blas"), one_thread():
        numpy_state = np.random.get_state()
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
