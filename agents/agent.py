"""A trained policy, and its folder on disk."""

import contextlib
import hashlib
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
import safetensors.torch
import torch
from pydantic import AfterValidator, Field, PlainValidator
from torch import Tensor

from agents.network import Network, States, one_thread
from agents.settings import Settings
from baselines import names, registry
from baselines.choice import GREEDY
from qenv.periods.policy import BasePolicy, Policy
from qenv.periods.runs import RUNS, Runs
from qenv.periods.sampling import derived_seed
from qenv.periods.simulation import simulate
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.keys import Scenario
from qenv.scenario.load import is_overloaded
from qenv.scenario.model import Floats, Ints, model_of
from qenv.support import validation as v
from qenv.support.errors import InputError, ResultWarning, quoted, shown
from qenv.support.files import PathLike, read_bytes, read_document, write_atomically
from qenv.support.validation import Record

MANIFEST = "agent.json"
_CURVE = "curve.csv"
_ANY_WEIGHTS = f"weights-{'?' * 16}.safetensors"
MAX_FILE_BYTES = 2**28
_CURVE_VERSION = 1
# Smaller batches get one thread. On busy cores torch's threads wait for each other, and 256 rows took 6 to 17 times
# as long on two. That used up the time that a long-run comparison allows.
_ROWS_FOR_THREADS = 2048
_FALLBACK_MARGIN = 2  # times a queue's clip. At the clip itself, the rule would break off drains that the actor began.
Count = Annotated[int, PlainValidator(v.seed_value)]
Real = Annotated[float, PlainValidator(v.number(0, 1e300))]


class CurvePoint(Record):
    """The policy's simulated cost during training, on the seed that picks the best checkpoint."""

    steps: Count
    seconds: Real
    cost: Real
    ci95: Real
    best: Annotated[bool, PlainValidator(v.flag)]  # It was the best checkpoint at the time. The last such is kept.


def _recorded_settings(values: object) -> Settings:
    """Before format 3 there was no ranking loss."""
    return Settings.parse({"challenge": 0.0, **values} if isinstance(values, Mapping) else values)


Text = Annotated[str, Field(strict=True, min_length=1)]


def is_rule(name: str) -> bool:
    """Whether it names a deterministic rule, which is quick to make again from that name."""
    family = registry.family_of(name)
    return bool(family and family.takes_modifiers)


def _rule_name(name: str) -> str:
    if not is_rule(name):
        raise v.BadValue(name, "must be the name of a rule")
    return name


class Start(Record):
    """The policy that a run started from."""

    policy: Text  # its name, or where the agent came from
    rule: Text | None = None  # the winner, if the policy is a search
    weights_sha256: Text | None = None  # if it is an agent
    fallback: Annotated[Text, AfterValidator(_rule_name)] | None = None  # It decides at very long queues.

    def __str__(self) -> str:
        return f"{self.policy} ({self.rule})" if self.rule else self.policy

    @property
    def identity(self) -> object:
        """An agent stays the same when its folder moves, and not when the folder gets another."""
        return (self.weights_sha256, self.fallback) if self.weights_sha256 else self.policy


class Unsettled(Record):
    """What was still moving at the end of the runs that chose a long-run agent."""

    classes: tuple[Text, ...]  # whose queues were rising. There may be none if the scenario is overloaded.
    periods: Count
    growing: Annotated[bool, PlainValidator(v.flag)]  # about in proportion to the time

    def warning(self, subject: str, scenario: Scenario, fallback: str | None = None) -> str:
        after = f"after {self.periods:,} periods, the queue of {' and of '.join(map(quoted, self.classes))}"
        curve = "Its learning curve comes from short runs, and is no long-run cost"
        if is_overloaded(model_of(scenario)):
            return f"{subject} is not stable, nor is any policy: the work that arrives fills the capacity. {curve}"
        trend = "was still growing" if self.growing else "had not settled"
        if fallback:
            return f"{subject} may be costlier than its start: {after} {trend}. {curve}. Compare it with {fallback}"
        sign = "does not seem to be stable" if self.growing else "may be unstable"
        return f"{subject} {sign}: {after} {trend}. {curve}. Compare it with tuned, or start from that"


class Training(Record):
    """How an agent was trained."""

    # 2 adds ``versions`` and the long run; 3, ``challenge`` and some inputs; 4, ``start``, ``unsettled`` and
    # `Quadratic`.
    FORMAT_VERSION: ClassVar[int] = 4

    scenario: Scenario
    seed: Count
    settings: Annotated[Settings, PlainValidator(_recorded_settings)]
    start: Start | None = None  # None from scratch
    curve: tuple[CurvePoint, ...] = ()
    unsettled: Unsettled | None = None
    repaired: Count = 0  # infeasible actions that the environments had to repair
    versions: Annotated[Mapping[str, str], PlainValidator(v.table(v.name))] = v.Table()  # of Python and the libraries

    @property
    def fallback(self) -> str | None:
        return self.start.fallback if self.start else None

    def warn_if_unsettled(self, subject: str) -> None:
        if self.unsettled:
            text = self.unsettled.warning(subject, self.scenario, self.fallback)
            warnings.warn(text, ResultWarning, stacklevel=3)

    def validation_costs(self, policy: Policy) -> Floats:
        """The policy's costs on the episodes that checkpoints are compared on, which nothing else uses.

        In the long run they are the second halves of short runs, which need not be in steady state.
        """
        periods = self.settings.evaluation_periods
        seed = derived_seed(self.seed, 3)
        if not self.scenario.long_run:
            return simulate(self.scenario, policy, max(periods // self.scenario.horizon, 4), seed).costs
        runs = Runs(self.scenario, policy, seed)
        length = max(periods // RUNS, self.scenario.cycle)
        runs.play(length)  # the warm-up
        return runs.play(length).costs

    def to_dict(self) -> dict[str, object]:
        return {
            "format_version": self.FORMAT_VERSION,
            **dict(self),
            "scenario": self.scenario.to_dict(),
            "settings": vars(self.settings),
            "start": dict(self.start) if self.start else None,
            "unsettled": self.unsettled.model_dump(mode="json") if self.unsettled else None,
            "versions": dict(self.versions),
            "curve": [dict(point) for point in self.curve],
        }


class Agent(BasePolicy):
    """A learned policy. It is deterministic, taking its greedy action, so `baselines.evaluate` applies.

    In the long run, one that started from a stable rule follows that rule at very long queues.
    Get one from `train` or `load`.

    Args:
        training: The scenario, seed, settings and learning curve of the run. It stays available as an attribute.
        weights: The tensors of the actor and the critic, by name.

    Example:
        >>> agent = agents.train("two-server", steps=16_384)
        >>> agent.allocate(0, jobs=[[1, 0]], busy=[[0, 0]])
        array([[1, 0]])
    """

    def __init__(self, training: Training, weights: dict[str, Tensor]) -> None:
        super().__init__(training.scenario, "ppo")
        self.training = training
        self._weights = {name: value.clone() for name, value in weights.items()}
        self._network = Network(training.scenario, training.settings.width)
        self._network.load_weights(weights)
        self._network.double()  # In single precision, rounding that depends on the batch could flip a near tie.
        self._fallback = names.make_policy(training.fallback, training.scenario) if training.fallback else None

    @property
    def curve(self) -> tuple[CurvePoint, ...]:
        """The learning curve: a point for each evaluation, with its ``steps``, ``seconds``, ``cost`` and ``ci95``."""
        return self.training.curve

    @property
    def digest(self) -> str:
        """The SHA-256 of the weights."""
        return hashlib.sha256(safetensors.torch.save(self._weights)).hexdigest()

    def require_fit(self, scenario: ScenarioLike) -> None:
        """Raise unless the classes, needs, servers, horizon, preemption and class changes are those of training.

        Rates, costs and initial jobs may differ, so that an agent can be tried outside its training conditions.
        An agent that was trained for the long run needs the same cycle, and suits any horizon.

        Args:
            scenario: A built-in name, a path, a dict or a `qenv.Scenario`.

        Example:
            >>> agent = agents.train("two-server", steps=1)
            >>> agent.require_fit(agent.scenario.replace(cost=[5, 1]))
        """
        if misfit := self.misfit(load_scenario(scenario)):
            raise InputError(misfit)

    def misfit(self, scenario: Scenario) -> str | None:
        """The message that `require_fit` would raise, or None if the agent fits.

        Args:
            scenario: A `qenv.Scenario`.

        Example:
            >>> agent = agents.train("two-server", steps=1)
            >>> "horizon = 50" in agent.misfit(agent.scenario.replace(horizon=9))
            True
        """
        wanted = _structure(scenario, self.scenario.long_run)
        for key, trained_with in _structure(self.scenario, self.scenario.long_run).items():
            if trained_with != wanted[key]:
                return (
                    f"the agent does not fit this scenario: it was trained with {key} = {shown(trained_with)}, "
                    f"and the scenario has {shown(wanted[key])}. Train one for it with qbench train"
                )
        return None

    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        states = States(np.full(len(jobs), t), jobs, busy)
        served = busy + self._network.choose(self._logits(t, jobs, busy), states, GREEDY).started
        if self._fallback:  # The actor is left with finitely many states, so the agent is as stable as the rule.
            beyond = (jobs - busy > _FALLBACK_MARGIN * self._network.familiar.numpy()).any(axis=1)
            if beyond.any():
                served[beyond] = self._fallback._allocate(t, jobs[beyond], busy[beyond])
        return served

    def _logits(self, t: int, jobs: Ints, busy: Ints) -> Tensor:
        network = self._network
        states = States(np.full(len(jobs), t), jobs.copy(), busy.copy())
        with torch.no_grad(), one_thread() if len(jobs) < _ROWS_FOR_THREADS else contextlib.nullcontext():
            return network.logits(network.features(*network.tensors(network.clip_queues(states))))

    def save(self, path: PathLike) -> None:
        """Write the folder ``path``: JSON, safetensors and the learning curve as CSV. There is no pickle.

        Weights are named by their hash and the manifest is replaced last, so a failure leaves any earlier
        agent in the folder whole. That agent is kept in a subfolder, which a warning names.

        Args:
            path: The folder, which is made if it does not exist.

        Example:
            >>> agents.train("two-server", steps=1).save("runs/saved")
        """
        folder = Path(path)
        digest = self.digest
        manifest = json.dumps(self.training.to_dict() | {"weights_sha256": digest}).encode()
        keep_earlier_agent(folder, unless=manifest)
        write_atomically(folder / _weights_name(digest), safetensors.torch.save(self._weights))
        write_atomically(folder / MANIFEST, manifest)
        write_curve(folder, self.curve)
        for stale in folder.glob(_ANY_WEIGHTS):
            if stale.name != _weights_name(digest):
                stale.unlink(missing_ok=True)


def keep_earlier_agent(folder: Path, unless: bytes | None = None) -> None:
    """Copy the agent in ``folder`` to a subfolder and warn, ``unless`` it has this manifest or has a copy already.

    The files are not parsed, so an agent from a newer release is kept too. The manifest comes last, so a copy that
    was cut short is made again.
    """
    if not (folder / MANIFEST).is_file():
        return
    manifest = read_bytes(folder / MANIFEST, MAX_FILE_BYTES)
    kept = folder / f"earlier-{hashlib.sha256(manifest).hexdigest()[:12]}"
    if manifest == unless or (kept / MANIFEST).exists():
        return
    for file in (*folder.glob(_ANY_WEIGHTS), *folder.glob(_CURVE)):
        write_atomically(kept / file.name, read_bytes(file, MAX_FILE_BYTES))
    write_atomically(kept / MANIFEST, manifest)
    warnings.warn(f"{folder} already holds an agent, which is kept in {kept}", ResultWarning, stacklevel=3)


def _weights_name(digest: str) -> str:
    return f"weights-{digest[:16]}.safetensors"


def write_curve(folder: Path, curve: tuple[CurvePoint, ...]) -> None:
    header = [*CurvePoint.model_fields, "format_version"]
    lines = [",".join(header)]
    lines += [",".join(map(str, [*dict(point).values(), _CURVE_VERSION])) for point in curve]
    write_atomically(folder / _CURVE, "\n".join(lines) + "\n")


def load(path: PathLike, scenario: ScenarioLike | None = None) -> Agent:
    """The agent saved in a folder. Loading runs no code from the files.

    It warns if training found that the agent may be unstable.

    Args:
        path: A folder that `Agent.save` or `train` wrote, or the ``agent.json`` in it.
        scenario: If given, it is an error if the agent does not fit it. See `Agent.require_fit`.

    Example:
        >>> trained = agents.train("two-server", steps=1, out="runs/first")
        >>> agents.load("runs/first", "two-server").digest == trained.digest
        True
    """
    manifest = Path(path) if Path(path).name == MANIFEST else Path(path) / MANIFEST
    if not manifest.is_file():
        raise InputError(f"{path} is not a saved agent: it must be a folder that holds {MANIFEST}")
    document = read_document(manifest, MAX_FILE_BYTES)
    digest = document.pop("weights_sha256", None)
    training = Training.parse(document, str(manifest))
    if not isinstance(digest, str) or not digest.isalnum():
        raise InputError(f"{manifest}: weights_sha256 = {shown(digest)}: must be the weights' hash")
    weights = manifest.with_name(_weights_name(digest))
    data = read_bytes(weights, MAX_FILE_BYTES)
    if hashlib.sha256(data).hexdigest() != digest:
        raise InputError(f"{weights} is damaged: its hash is not the one in {MANIFEST}")
    try:
        tensors = safetensors.torch.load(data)
        if not all(value.isfinite().all() for value in tensors.values()):
            raise InputError(f"{weights} holds weights that are not finite")
        agent = Agent(training, tensors)
    except (safetensors.SafetensorError, RuntimeError):
        raise InputError(f"{weights} does not hold the network that {MANIFEST} describes") from None
    if scenario is not None:
        agent.require_fit(scenario)
    training.warn_if_unsettled("in the scenario of its training, the agent")
    return agent


def _structure(scenario: Scenario, long_run: bool) -> dict[str, object]:
    """What must be the same in training and in use."""
    time = {"cycle": scenario.cycle} if long_run else {"objective": scenario.objective, "horizon": scenario.horizon}
    return {
        "classes": list(scenario.names),
        "needs": [" and ".join(map(str, needs)) for needs in scenario.needs],
        "servers": [f"{name}: {' '.join(map(str, values))}" for name, values in scenario.capacities.items()],
        **time,
        "preemptive": scenario.preemptive,
        "becomes": [sorted(name for name, p in job.becomes.items() if p) for job in scenario.classes],
    }
