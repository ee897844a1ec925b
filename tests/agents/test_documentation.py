"""The docstrings of `agents`, and the table of settings in docs/ppo.md."""

import doctest
import inspect
import operator
import re
from pathlib import Path

import pytest

import agents

METHODS = ["Agent.misfit", "Agent.require_fit", "Agent.save", "Settings.parse"]


@pytest.mark.parametrize("name", [*agents.__all__, *METHODS])
def test_a_public_name_documents_each_parameter_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = operator.attrgetter(name)(agents)
    text = inspect.getdoc(public)
    parameters = [parameter for parameter in inspect.signature(public).parameters if parameter != "self"]
    assert re.findall(r"^    (\w+): ", text, re.MULTILINE) == parameters
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {"agents": agents}, name, None, 0))
    assert result.attempted and not result.failed


def test_the_manual_lists_every_setting_with_its_default():
    page = (Path(__file__).parents[2] / "docs/ppo.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` \|[^|]*\| ([\d.]+) \|", page, re.MULTILINE)
    assert {name: float(default) for name, default in rows} == vars(agents.Settings())
