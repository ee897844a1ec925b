"""One method's runs on one suite, as a file. The stored baselines and a user's ``result.json`` are the same format."""

import collections
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from qbench.studies.benchmark.suites import FOLDER, Suite
from qenv import InputError
from qenv.support.errors import quoted
from qenv.support.files import read_document, write_atomically
from qenv.support.validation import Record

NAME = "result.json"
OK, OVERRAN, UNSTABLE, FAILED = "ok", "overran", "unstable", "failed"
Status = Literal["ok", "overran", "unstable", "failed"]
Amount = Annotated[float, Field(ge=0, le=1e100, strict=True)]
Count = Annotated[int, Field(ge=0, lt=2**63, strict=True)]


class Run(Record):
    scenario: str
    seed: Count
    status: Status
    cost: Amount | None = None  # None if it failed or is unstable
    ci95: Amount | None = None  # the half-width of the cost less the reference
    method: str | None = None  # of the grading
    wall_seconds: Amount | None = None  # that it took to make the policy
    cpu_seconds: Amount | None = None
    steps: Count | None = None
    rule: str | None = None  # that a search chose
    note: str | None = None  # the cause of a failure, or the warnings

    @model_validator(mode="after")
    def _check_cost(self) -> Self:
        if (self.cost is None) != (self.status in (UNSTABLE, FAILED)):
            raise ValueError(f"a run with the status {self.status} must have {'a' if self.cost is None else 'no'} cost")
        return self


class Results(Record):
    FORMAT_VERSION: ClassVar[int] = 1

    name: str
    suite: str
    suite_version: Count
    seconds: Amount | None = None  # each run's budget, if the method takes one
    takes_seed: bool
    versions: Mapping[str, str]
    runs: tuple[Run, ...]

    def write(self, path: Path) -> None:
        """With a line for each run."""
        head = {"format_version": self.FORMAT_VERSION, **self.model_dump(exclude={"runs"})}
        runs = ",\n".join(json.dumps(run.model_dump(exclude_none=True)) for run in self.runs)
        write_atomically(path, f'{json.dumps(head).removesuffix("}")}, "runs": [\n{runs}\n]}}\n')


def read_results(path: Path, suite: Suite) -> Results:
    """From a file or its folder. It must have as many runs on each of the suite's scenarios."""
    path = path / NAME if path.is_dir() else path
    results = Results.parse(read_document(path, limit=2**26), str(path))
    if (results.suite, results.suite_version) != (suite.name, suite.version):
        raise InputError(
            f"{path} is of version {results.suite_version} of the suite {quoted(results.suite)}, "
            f"not of version {suite.version} of {quoted(suite.name)}"
        )
    counts = collections.Counter(run.scenario for run in results.runs)
    most = max([1, *(counts[task.name] for task in suite.tasks)])
    for task in suite.tasks:
        if counts[task.name] < most:
            raise InputError(f"{path} has {counts[task.name]} runs on {task.name}, and needs {most} on each scenario")
    return results


def stored_baselines(suite: Suite) -> list[Results]:
    return [read_results(path, suite) for path in sorted((FOLDER / suite.name).glob("*.json"))]
