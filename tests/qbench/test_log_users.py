"""Who owns each job."""

import json
from pathlib import Path

import pandas as pd
import pytest

import qenv
from qbench.api.read_log import log_of
from qbench.logs import packed
from qbench.studies.replay.jobs import logged_jobs

SACCT = """JobID|{}|Submit|Start|End|NCPUS|State
1|{}|2025-03-03T09:00:00|2025-03-03T09:00:00|2025-03-03T10:00:00|1|COMPLETED
1.batch||2025-03-03T09:00:00|2025-03-03T09:00:00|2025-03-03T10:00:00|1|COMPLETED
2|{}|2025-03-03T08:00:00|2025-03-03T08:00:00|2025-03-03T10:00:00|1|COMPLETED
"""
SWF = "1 0 0 60 4 -1 -1 4 90 -1 1 {} 1 1 1 1 -1 -1\n2 5 0 60 4 -1 -1 4 90 -1 1 {} 1 1 1 1 -1 -1\n"
TIMES = {"submission": 1_767_225_600, "start": 1_767_225_600, "end": 1_767_225_660}
TABLE = "submit_s,run_s,user,owner\n0,60,x,Ann\n9,60,y,\n20,60,z,ann\n"


def users(log):
    return [None if pd.isna(user) else user for user in log.jobs["user"]] if "user" in log.jobs else None


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (SACCT.format("User", "ann", "nan"), {}, ["nan", "ann"]),
        (SACCT.format("UID", 0, 1001), {}, ["1001", "0"]),
        (SACCT.format("User", "ann", "bo"), {"user": "none"}, None),
        (SACCT.format("Account", "physics", "maths"), {}, None),
        (SACCT.format("Account", "physics", "maths"), {"user": "account"}, ["maths", "physics"]),
        (json.dumps({"jobs": [{"job_id": 1, "user": "ann", "time": TIMES}]}), {}, ["ann"]),
        (SWF.format(7, -1), {}, ["7", None]),
        (SWF.format(-1, -1), {}, None),
        (TABLE, {}, None),
        (TABLE, {"user": "owner"}, ["Ann", None, "ann"]),
    ],
)
def test_jobs_have_users_where_the_format_or_an_option_gives_them(tmp_path, content, options, expected):
    (tmp_path / "log").write_text(content)
    log = log_of(tmp_path / "log", options)
    assert users(log) == users(packed.unpack(packed.pack(log))) == expected


def test_a_scenario_remembers_the_column_only_if_it_was_named(qbench):
    Path("log").write_text(SACCT.format("User", "ann", "bo"))
    command = ("fit", "log", "--period", "1h", "--servers", 4, "--out", "s.toml")
    assert "user" not in qbench.json(*command)["columns"] and "user" not in qenv.load_scenario("s.toml").log
    Path("log").write_text(TABLE)
    assert qbench.json(*command, "--user", "owner")["columns"]["user"] == "owner"
    scenario = qenv.load_scenario("s.toml")
    log = log_of("log", {}, scenario.log)
    logged_jobs(log, scenario, 3600)
    assert users(log) == ["Ann", None, "ann"]
    assert "Did you mean 'owner'" in qbench.error("replay", "log", "--scenario", "s.toml", "--user", "ownr")
