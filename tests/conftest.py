import gc
import json
import os

if "PYTEST_XDIST_WORKER" in os.environ:
    # Each core has a worker already, and these libraries' spare threads spin while they wait. They read this on import.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import pytest
from typer.testing import CliRunner

from qbench.cli import app
from qenv.support import budgets


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection walks through torch, pandas and Numba again.


class Qbench:
    """Runs commands in this process, in an empty folder."""

    def __call__(self, *args, status=0):
        result = CliRunner().invoke(app, list(map(str, args)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def json(self, *args, status=0):
        return json.loads(self(*args, "--json", status=status).stdout)

    def error(self, *args):
        """The one line that a mistake gets."""
        result = self(*args, status=2)
        (line,) = [line for line in result.stderr.splitlines() if not line.startswith("Compiling")]
        assert result.stdout == ""
        return line


@pytest.fixture
def qbench(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Qbench()


@pytest.fixture
def briefly(monkeypatch):
    """For tests that are not about how good a rule ``tuned`` finds."""
    short = budgets.SearchBudget(
        local_search=1,
        compound_moves=0.1,
        step=0.1,
        compound_step=0.1,
        confirmation=0.02,
        final_selection=0.5,
        generations=4,
        class_rules=10,
    )
    monkeypatch.setattr(budgets, "SEARCH", short)
    return short


@pytest.fixture(autouse=True)
def unrendered(request, monkeypatch):
    """The tests of reading logs run ``fit`` hundreds of times. Its figure is still built, but rendering it is slow."""
    if request.path.name.startswith("test_log_"):
        monkeypatch.setattr("qbench.views.plotting.save", lambda figure, path: None)
