"""Training to a budget: evaluation, the best checkpoint, and resuming."""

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
from agents.divergence import divergence
from agents.ppo import PPO, under_prefix, with_prefix
from agents.settings import Settings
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
_UNSETTLED = 0.1  # of the cost
_LIBRARIES = ("resource-queue", "torch", "stable-baselines3", "sb3-contrib", "gymnasium", "numpy", "numba")
_ONE_AT_A_TIME = threading.RLock()


def train(
    scenario: ScenarioLike,
    seed: int = 0,
    seconds: float | None = None,
    steps: int | None = None,
    *,
    settings: Settings | None = None,
    out: PathLike | None = None,
    tensorboard: PathLike | None = None,
    progress: Callable[[float, float | None], object] | None = None,
) -> Agent:
    """Train PPO from scratch on one core, and return the best checkpoint.

    The budget is ``seconds`` (60 by default) or ``steps``; the same steps and seed give the same agent.
    With ``out``, checkpoints and the final agent go to that folder, and the same call resumes an interrupted
    run. A finished agent there is kept in a subfolder, which a warning names. ``progress`` gets the share of the
    budget used and the latest simulated cost.

    In the long run it then takes some seconds to try the agent on longer runs, and warns if a queue grows there.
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
    training = Training(scenario=load_scenario(scenario), seed=seed, settings=settings, versions=versions)
    folder = None if out is None else Path(out)
    with _own_process_state(), contextlib.closing(_logger(tensorboard)) as logger:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        if folder and (folder / CHECKPOINT).exists():
            run = _resumed(training, folder / CHECKPOINT, logger)
        else:
            run = _Run(training, logger)
        if folder:
            keep_earlier_agent(folder)  # Now, since the first checkpoint replaces its learning curve.
        done, saved = run.progress, time.monotonic()
        while done < 1:
            began = time.monotonic()
            statistics = run.ppo.update(done)
            took = time.monotonic() - began
            done = run.share_used(seconds, took) if steps is None else run.ppo.steps / steps
            due = done >= 1 or int(done * settings.evaluations) > int(run.progress * settings.evaluations)
            run.progress = done
            if due or not run.training.curve:
                run.evaluate(statistics)
            if folder and done < 1 and (due or time.monotonic() - saved > _CHECKPOINT_SECONDS):
                run.checkpoint(folder)
                saved = time.monotonic()
            if progress:
                progress(min(done, 1), run.training.curve[-1].cost if run.training.curve else None)
        agent = Agent(run.training, run.best_weights)
        if folder:
            agent.save(folder)
            (folder / CHECKPOINT).unlink(missing_ok=True)
        if agent.scenario.long_run and (doubt := divergence(agent.scenario, agent, derived_seed(seed, 4))):
            warnings.warn(doubt, ResultWarning, stacklevel=2)
    return agent


class _Run:
    def __init__(self, training: Training, logger: Logger) -> None:
        self.training, self._logger, self._clock = training, logger, time.monotonic()
        self.ppo = PPO(training.scenario, training.settings, training.seed)
        self.progress, self.evaluation_seconds = 0.0, 0.0
        self.best_weights: dict[str, torch.Tensor] = {}
        self._best_costs = np.zeros(0)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._clock

    def share_used(self, budget: float, took: float) -> float:
        """Of a budget in seconds, after an update that ``took`` this long. Time is kept for the evaluations due."""
        done = self.progress
        evaluations_due = math.ceil((1 - done) * self.training.settings.evaluations)
        left = budget - self.seconds - self.evaluation_seconds * evaluations_due
        if left <= took:
            return 1
        return done + (1 - done) * took / (took + left)

    def evaluate(self, statistics: dict[str, float]) -> None:
        """Add a point to the learning curve, and log it with the latest update's ``statistics``."""
        began, training = time.monotonic(), self.training
        weights = {name: value.clone() for name, value in self.ppo.network.state_dict().items()}
        costs = training.validation_costs(Agent(training, weights))
        cost, ci95 = float(costs.mean()), half_width(costs)
        best = not self.best_weights or not self._is_worse(costs)
        if best:
            self.best_weights = weights
        if not self._best_costs.size or cost < self._best_costs.mean():
            self._best_costs = costs  # The bar stays at the lowest, or small slips could add up.
        point = CurvePoint(steps=self.ppo.steps, seconds=round(self.seconds, 2), cost=cost, ci95=ci95, best=best)
        self.training = training.model_copy(
            update={"curve": (*training.curve, point), "repaired": self.ppo.envs.repaired}
        )
        for name, value in statistics.items():
            self._logger.record(f"train/{name}", value)
        self._logger.record("eval/cost", cost)
        self._logger.dump(self.ppo.steps)
        took = time.monotonic() - began
        self.evaluation_seconds = min(self.evaluation_seconds or took, took)  # The first may compile.

    def _is_worse(self, costs: Floats) -> bool:
        """Than the lowest so far, beyond doubt.

        Later policies tend to be better by less than the noise, and one of a dozen earlier ones is often lucky. In the
        long run, runs this short also flatter a policy that lets a queue grow slowly.
        """
        excess = costs - self._best_costs
        allowed = _UNSETTLED * self._best_costs.mean() if self.training.scenario.long_run else 0
        return bool(excess.mean() > allowed + 1.5 * half_width(excess))  # three standard errors

    def checkpoint(self, folder: Path) -> None:
        tensors = self.ppo.state() | with_prefix("best", self.best_weights)
        tensors["best_costs"] = torch.from_numpy(self._best_costs)
        tensors["budget"] = torch.tensor([self.progress, self.seconds], dtype=torch.float64)
        metadata = {"training": json.dumps(self.training.to_dict())}
        write_atomically(folder / CHECKPOINT, safetensors.torch.save(tensors, metadata))
        write_curve(folder, self.training.curve)

    def restore(self, tensors: dict[str, torch.Tensor]) -> None:
        self.ppo.restore(tensors)
        self.best_weights, self._best_costs = under_prefix("best", tensors), tensors["best_costs"].numpy()
        self.progress, spent = tensors["budget"].tolist()
        self._clock -= spent


def _resumed(wanted: Training, path: Path, logger: Logger) -> _Run:
    with _reading(path), safetensors.safe_open(path, "pt") as file:
        earlier = Training.parse(json.loads(file.metadata()["training"]), str(path))
    if wanted.settings.formerly_gave(earlier.settings):
        wanted = wanted.model_copy(update={"settings": earlier.settings})
    for key in ("scenario", "seed", "settings"):
        if getattr(earlier, key) != getattr(wanted, key):
            raise InputError(f"{path} is an unfinished run whose {key} differs from this one's. {_AFRESH}")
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
    with _ONE_AT_A_TIME, torch.enable_grad(), threadpoolctl.threadpool_limits(1, "blas"):
        threads, numpy_state = torch.get_num_threads(), np.random.get_state()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            np.random.set_state(numpy_state)
