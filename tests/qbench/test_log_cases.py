"""Small exports with one quirk each, and their right results."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from samples import CASES

LOGS = CASES / "logs"
EXPECTED = json.loads((LOGS / "expected.json").read_text())


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["file"])
def test_each_case_gives_its_right_result(qbench, case):
    command, right = ("fit", LOGS / case["file"], "--out", "s.toml", *case["options"]), case["right"]
    if right.get("stops"):
        assert right["says"] in qbench.error(*command)
        return
    result = qbench.json(*command)
    classes = result["classes"]
    found = {key: sum(job[key] for job in classes) for key in ("jobs", "unfinished", "abandoned")}
    finished = [job["jobs"] - job["unfinished"] for job in classes]
    found |= {
        "mean_duration_seconds": np.average([job["mean_duration_seconds"] for job in classes], weights=finished),
        "needs": sorted({job["need"] for job in classes}),
        "classes": len(classes),
    }
    assert right.get("says", "") in " ".join(result["warnings"])
    wanted = {"unfinished": 0, "abandoned": 0} | {key: value for key, value in right.items() if key != "says"}
    assert {key: found[key] for key in wanted} == wanted
    assert result["rows"] == found["jobs"] + found["abandoned"] + sum(result["skipped"].values())
    replayed = qbench.json("replay", LOGS / case["file"], "--scenario", "s.toml", "--policy", "fcfs")
    assert replayed["jobs"] == found["jobs"] + found["abandoned"]


@pytest.mark.parametrize(
    ("file", "option"),
    [
        ("gpus_in_tres.txt", "--need gpu"),
        ("partitions.txt", "--where Partition=cpu"),
        ("abandoned_zero_talk.csv", "--abandoned Outcome=abandoned"),
        ("left_without_being_seen.csv", "--abandoned 'Outcome=left unseen'"),
        ("cancelled_pending.txt", "--abandoned State=CANCELLED"),
        ("repeated_spells.csv", "--id Spell"),
        ("gpu_request.csv", "--need cpu_request"),
        ("job_type_hides_sizes.csv", "--class job_type --class num_gpu"),
        ("nurse_id.csv", "--need Nurse"),
        ("eligible.txt", "--arrival Submit"),
    ],
)
def test_a_suggested_option_works_as_pasted_and_is_then_not_suggested(qbench, file, option):
    command = ("fit", LOGS / file, "--period", "1h", "--servers", 64, "--out", "s.toml")
    if file == "cancelled_pending.txt":
        command += ("--max-classes", 1)
    assert f" {option}." in qbench(*command).stdout
    assert f" {option}." not in qbench(*command, *shlex.split(option)).stdout


def test_serial_dates_keep_their_weekday(qbench):
    qbench("fit", LOGS / "serial_dates.csv", "--period", "1h", "--servers", 4, "--out", "s.toml")
    assert "Monday" in Path("s.toml").read_text()


def test_an_event_log_names_the_option_that_pairs_its_events(qbench):
    assert "--id case" in qbench.error("fit", LOGS / "event_log.csv", "--period", "1h", "--out", "s.toml")


FOREIGN = {
    "PBS": (LOGS / "pbs.log").read_text().splitlines()[0],
    "Grid Engine": "all.q:n1:staff:ann:run:7:sge:0:1738569600:1738569900:1738573500:0:0:3600"
    + ":0" * 17
    + ":NONE:none:smp:4"
    + ":0" * 10,
    "LSF": '"JOB_FINISH" "10.1" 1738573500 7 500 33554450 4 1738569600 0 0 1738569900 "ann" "normal"',
}


@pytest.mark.skipif(not shutil.which("awk"), reason="needs awk")
@pytest.mark.parametrize("system", FOREIGN)
def test_a_foreign_format_is_named_with_a_command_that_converts_it(qbench, system):
    Path("LOG").write_text(FOREIGN[system] + "\n")
    options = ("--period", "5min", "--servers", 8, "--out", "s.toml")
    message = qbench.error("fit", "LOG", *options)
    assert system in message and "ann" not in message
    subprocess.run(re.search("awk .*", message)[0], shell=True, check=True)
    (job,) = qbench.json("fit", "jobs.csv", *options)["classes"]
    assert (job["need"], job["mean_duration_seconds"]) == (4, 3600)
