"""The training set: how many scenarios each family gives, and who teaches them. A shard depends on its name alone."""

import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agents.pretraining.by_rules import rule_examples
from agents.pretraining.by_solver import solved_examples
from agents.pretraining.examples import Examples, write_shard
from agents.pretraining.scenarios import GENERATORS
from qenv.scenario.keys import Scenario
from qenv.support.errors import ResultWarning


class Source(NamedTuple):
    teacher: Callable[[Scenario, float, np.random.Generator], Examples | None]
    seconds: float  # that the teacher may spend on a scenario, by estimate
    per_shard: int  # scenarios
    shards: int


SOURCES = {
    "small": Source(solved_examples, 0.5, 100, 240),
    "wide": Source(solved_examples, 0.5, 100, 144),
    "single": Source(solved_examples, 0.5, 100, 6),
    "ward": Source(solved_examples, 1.5, 25, 96),
    "cluster": Source(solved_examples, 2.0, 25, 128),
    "medium": Source(solved_examples, 2.0, 20, 20),
    "heavy": Source(rule_examples, 0.4, 10, 90),
}


class Shard(NamedTuple):
    family: str
    number: int

    @property
    def seeds(self) -> range:
        count = SOURCES[self.family].per_shard
        return range(self.number * count, (self.number + 1) * count)

    def path(self, folder: Path) -> Path:
        return folder / f"{self.family}-{self.number:03}.npz"

    def make(self, folder: Path) -> None:
        source = SOURCES[self.family]
        found = []
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            for seed in self.seeds:
                rng = np.random.default_rng([zlib.crc32(self.family.encode()), seed])
                found.append(source.teacher(GENERATORS[self.family](seed), source.seconds, rng))
        write_shard(self.path(folder), [examples for examples in found if examples])
