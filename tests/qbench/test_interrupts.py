"""Ctrl-C, sent to a real process while it does work that would take hours."""

import contextlib
import json
import os
import signal
import sys
import time
from pathlib import Path

import psutil
import pytest
from samples import CASES, wait_until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")

PROGRAM = """
import signal, qbench.cli
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits "ignore".
qbench.cli.main()
"""
MARK = """
import pathlib, {module}
function = {module}.{function}
{module}.{function} = lambda *args, **kwargs: pathlib.Path("begun").touch() or function(*args, **kwargs)
"""


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def interrupt(*arguments, before="", whole_group=True):
    """Once the file "begun" appears. A terminal signals the whole group, and ``kill -INT`` the one process.

    Returns how many processes it had started.
    """
    command = [sys.executable, "-c", before + PROGRAM, *map(str, arguments)]
    with open("out.txt", "w") as out, open("errors.txt", "w") as errors:
        program, children = psutil.Popen(command, stdout=out, stderr=errors, start_new_session=True), []
    try:
        wait_until(lambda: Path("begun").exists() or is_gone(program))
        time.sleep(0.5)  # Into the work itself. Any delay gives the same outcome.
        children = program.children(recursive=True)
        (os.killpg if whole_group else os.kill)(program.pid, signal.SIGINT)
        assert program.wait(60) == 130
        wait_until(lambda: all(map(is_gone, children)))
    finally:
        for process in (program, *children):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
    said = Path("errors.txt").read_text()
    assert said.count("Interrupted") == 1 and "Traceback" not in said and Path("out.txt").read_text() == ""
    return len(children)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inside", "options"),
    [
        ("scipy.optimize:linprog", [CASES / "long-horizon.json", "--episodes", 10**6]),
        ("qenv.periods.simulation:start_batch", [CASES / "very-long-horizon.json", "--episodes", 10**6]),
    ],
    ids=["the linear program", "a simulation"],
)
def test_ctrl_c_ends_a_comparison_and_leaves_the_earlier_report(qbench, inside, options):
    Path("r.html").write_text("earlier")
    module, _, function = inside.partition(":")
    mark = MARK.format(module=module, function=function)
    interrupt("compare", *options, "--policy", "cmu", "--report", "r.html", before=mark)
    assert Path("r.html").read_text() == "earlier"
    assert set(os.listdir()) == {"r.html", "begun", "out.txt", "errors.txt"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "whole_group"),
    [([], True), (["--workers", 1], True), (["--workers", 1], False)],
    ids=["in process", "on workers", "on workers that get no signal"],
)
def test_ctrl_c_ends_a_sweep_and_its_workers_and_keeps_what_was_finished(qbench, options, whole_group):
    plan = 'scenarios = ["backlog"]\npolicies = ["cmu"]\n'
    Path("plan.toml").write_text(plan)
    qbench("sweep", "plan.toml", "--out", "out")
    earlier = Path("out/results.csv").read_bytes()
    Path("stuck.py").write_text(
        "import pathlib, time\ndef policy(scenario):\n    pathlib.Path('begun').touch()\n    time.sleep(3600)"
    )
    Path("long.toml").write_text(plan.replace('"cmu"', '"cmu", "stuck.py:policy"'))
    started = interrupt("sweep", "long.toml", "--out", "out", *options, whole_group=whole_group)
    assert bool(started) == bool(options) and Path("out/results.csv").read_bytes() == earlier
    assert [json.loads(line)["status"] for line in Path("out/cells.jsonl").read_text().splitlines()] == ["ok"]
    assert qbench.json("sweep", "plan.toml", "--out", "out")["computed"] == 0
