import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from samples import HOSTILE, named

import qenv

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def report(qbench, scenario, *options):
    Path("s.json").write_text(json.dumps(scenario.to_dict()))
    qbench("compare", "s.json", "--episodes", 200, "--report", "r.html", *options)
    return Path("r.html").read_text(encoding="utf-8")


def test_the_page_has_every_section_and_loads_nothing(qbench):
    page = report(qbench, named("two-server").replace(horizon=8), "--policy", "cmu", "--policy", "ppo", "--steps", 1000)
    titles = [
        "Ranking",
        "Where each policy loses most",
        "Queues over time",
        "Waiting and stranded capacity",
        "Cost by class",
        "Learning curves",
        "Decision maps",
        "Method and warnings",
        "Scenario",
    ]
    assert re.findall("<h2>(.*?)</h2>", page) == titles
    assert not re.findall(r'(?:src|href)="(?!#|data:)|url\((?!#)', page)


def test_maps_frame_only_the_departures_from_the_optimum(qbench):
    def frames(policy):
        return (
            report(qbench, named("two-server"), "--policy", policy)
            .partition("Decision maps")[2]
            .count("stroke-width: 1.6")
        )

    assert (frames("idle-avoid"), frames("cmu")) == (0, 6)  # One small job against one to six big ones.


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
@pytest.mark.parametrize(
    "scenario", [named("two-server").replace(name=HOSTILE[:2]), named("three-class").replace(name=HOSTILE[2:])]
)
def test_a_browser_shows_awkward_class_names_as_text(qbench, tmp_path, scenario):
    report(qbench, scenario, "--policy", f"priority:{scenario.names[0]}")
    flags = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    flags += [
        "--disable-sync",
        "--disable-quic",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [CHROMIUM, *flags, "--dump-dom", (tmp_path / "r.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<script" not in shown and "\x1b" not in shown
    for name in scenario.names[:2]:
        text = name.replace("<", "&lt;").replace(">", "&gt;")
        assert f">{text}</td>" in shown and f">{text}</text>" in shown


def test_the_report_names_the_costliest_mistake_in_words_and_counts(qbench):
    # One period, no arrivals: serving the lone small job leaves the big one, which costs 5 where 1 was possible.
    jobs = [
        {"name": "big", "need": 2, "arrival": 0, "service": 1, "cost": 5, "initial": 1},
        {"name": "small", "need": 1, "arrival": 0, "service": 1, "cost": 1, "initial": 1},
    ]
    scenario = qenv.load_scenario({"servers": 2, "horizon": 1, "classes": jobs})
    page = report(qbench, scenario, "--policy", "priority:small>big", "--policy", "cmu")
    assert "Serves too many small, and too few big" in page and "4 (100%)" in page
    assert "With 1 big, 1 small present, it serves 1 small. Best: 1 big." in page
    assert "No costly mistake was seen" in page
