"""Slurm's exports and the Standard Workload Format, in the forms that sites write and people save."""

import gzip
import io
import json

import pandas as pd
import pytest

import qbench
import qenv
from qbench.logs.formats.slurm import EXPORT

HEADER = "JobID|JobName|Partition|Constraints|Submit|Start|End|Elapsed|Timelimit|NCPUS|AllocTRES|State"
LINES = [
    "7|é|gpu||2025-03-30T01:00:00|2025-03-30T01:30:00|2025-03-30T03:30:00|01:00:00|02:00:00|4|cpu=4,gres/gpu=2,gres/gpumem=9|TIMEOUT",
    "7.batch|batch|||2025-03-30T01:30:00|2025-03-30T01:30:00|2025-03-30T03:30:00|01:00:00||4|cpu=4|CANCELLED",
    "7.0|srun|||2025-03-30T01:40:00|2025-03-30T01:40:00|2025-03-30T01:50:00|00:10:00||2|cpu=2|COMPLETED",
    "8_1|b|gpu|x|2025-03-30T04:00:00|2025-03-30T04:00:00|2025-03-30T04:02:00|02:00|UNLIMITED|1|cpu=1,gres/gpu:a=1,gres/gpu:b=2|FAILED",
    "9+0|c|gpu||2025-03-30T05:00:00|2025-03-30T05:10:00|Unknown|00:30:00|1-00:00:00|8|cpu=8|RUNNING",
    "10|d|gpu||2025-03-30T05:20:00|None|2025-03-30T05:25:00|00:00:00|Partition_Limit|2||CANCELLED by 5",
    "11|e|gpu||2025-03-30T05:30:00|Unknown|Unknown|00:00:00|10:00|2||PENDING",
]
SACCT = "\n".join([HEADER, *LINES]) + "\n"
TABLE = pd.read_csv(io.StringIO(SACCT), sep="|", dtype=str, keep_default_na=False)
JOBS = [[4, 1800, 3600, False], [1, 0, 120, False], [8, 600, 1800, True]]


def fixed_width(table, pad=lambda cell, width: cell.rjust(width - len(cell.encode()) + len(cell))):
    widths = [max(map(len, [name, *table[name]])) + 1 for name in table]
    rows = [list(table), ["-" * width for width in widths], *table.to_numpy()]
    return "".join(" ".join(map(pad, row, widths)) + " \n" for row in rows)


def as_json(wrapped):
    def number(value):
        return {"set": value is not None, "infinite": False, "number": value or 0} if wrapped else value or 0

    def moment(text):
        return int(pd.Timestamp(text).timestamp()) if text[0] == "2" else 0

    jobs = []
    for row in TABLE[TABLE["Partition"] != ""].itertuples():
        times = {"submission": moment(row.Submit), "start": moment(row.Start), "end": moment(row.End)}
        times |= {"elapsed": {"7": 3600, "8_1": 120, "9+0": 1800}.get(row.JobID, 0), "limit": number(None)}
        entries = [(*name.partition("/")[::2], n) for e in row.AllocTRES.split(",") if e for name, n in [e.split("=")]]
        tres = [{"type": kind, "name": name or None, "count": int(count)} for kind, name, count in entries]
        state = row.State.split()[0]
        state = {"current": [state] if wrapped else state}
        jobs.append({"job_id": row.Index, "time": times, "state": state, "tres": {"allocated": tres}})
    return json.dumps({"meta": {}, "warnings": [{"description": "x"}], "jobs": jobs}, indent=2)


def excel(table):
    out = io.BytesIO()
    table.to_excel(out, index=False, startrow=1)
    return out.getvalue()


FORMS = {
    "parsable2": SACCT,
    "parsable": SACCT.replace("\n", "|\n"),
    "gzip": gzip.compress(SACCT.encode()),
    "PowerShell": SACCT.replace("\n", "\r\n").encode("utf-16"),
    "a prompt above": "$ sacct -P\n\n" + SACCT,
    "separators in two fields": SACCT.replace("|b|gpu|x|", "|a|b|c|gpu|x|y|"),
    "commas as the delimiter": SACCT.replace("|b|", "|a,b|").replace("|", ","),
    "joined exports": SACCT.replace("|2025-03-30T04:02:00|02:00|", "|Unknown|01:00|").replace("FAILED", "RUNNING")
    + SACCT,
    "a cut last line": SACCT + LINES[0][:50].replace("7", "12", 1),
    "no ids": TABLE.drop(columns="JobID").to_csv(sep="|", index=False),
    "no ids or partitions": TABLE.drop(columns=["JobID", "Partition", "Timelimit"])
    .drop(2)
    .to_csv(sep="|", index=False),
    "fixed width": fixed_width(TABLE),
    "fixed width by characters": "Title\n" + fixed_width(TABLE, str.ljust),
    "fixed width twice": fixed_width(TABLE) * 2,
    "csv": TABLE.to_csv(index=False),
    "quoted": TABLE.to_csv(index=False, sep="|", quoting=1),
    "semicolons and local dates": TABLE.replace(r"2025-03-30T", "30.03.2025 ", regex=True).to_csv(index=False, sep=";"),
    "excel": excel(TABLE),
    "parquet": TABLE.to_parquet(),
    "json": as_json(wrapped=False),
    "newer json, twice": as_json(wrapped=True) * 2,
}


def read(tmp_path, content, **options):
    (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
    return qbench.read_log(tmp_path / "log", **options)


def rows(log, *columns):
    return log.to_frame()[list(columns)].to_numpy().tolist()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_slurm_export_reads_the_same(tmp_path, form):
    log = read(tmp_path, FORMS[form])
    assert rows(log, "need", "wait_seconds", "duration_seconds", "censored") == JOBS
    assert log.to_dict()["skipped"]["never started"] == 2
    assert rows(read(tmp_path, FORMS[form], need="gpu"), "need") == [[2], [3]]


def test_a_time_limit_is_the_estimate_and_a_name_keeps_its_separator(tmp_path):
    log = read(tmp_path, FORMS["separators in two fields"], job_class="JobName").to_frame()
    assert log["class"].tolist() == ["é", "a|b|c", "c"]
    assert log["estimate_seconds"].fillna(-1).tolist() == [7200, -1, 86_400]


def test_only_jobs_that_were_cancelled_while_waiting_gave_up(tmp_path):
    log = read(tmp_path, SACCT.replace("TIMEOUT", "CANCELLED by 1"), abandoned="State=cancelled")
    assert rows(log, "abandoned", "wait_seconds") == [[False, 1800], [False, 0], [False, 600], [True, 300]]


def test_a_requeued_job_counts_for_each_run_and_a_runaway_job_not_at_all(tmp_path):
    log = read(
        tmp_path,
        "JobID|Submit|Start|End|Elapsed|Timelimit|State\n"
        "1|2025-01-01T00:00:00|2025-01-01T00:00:00|2025-01-01T01:00:00|01:00:00|05:00:00|NODE_FAIL\n"
        "1|2025-01-01T01:00:00|2025-01-01T02:00:00|2025-01-01T04:00:00|02:00:00|05:00:00|COMPLETED\n"
        "2|2024-01-01T00:00:00|2024-01-01T00:00:00|Unknown|366-04:00:00|05:00:00|RUNNING\n",
    )
    assert rows(log, "duration_seconds") == [[3600], [7200]]


def test_array_tasks_with_cut_ids_are_no_repeats(tmp_path):
    table = pd.concat([TABLE.iloc[[3]].assign(JobID="1234567_10+")] * 3)
    assert len(read(tmp_path, fixed_width(table))) == 3


@pytest.mark.parametrize("form", ["parsable2", "fixed width"])
def test_sacct_without_its_header_or_its_times_gets_the_command_to_run_and_no_record(tmp_path, form):
    with pytest.raises(qenv.InputError, match="no header") as caught:
        read(tmp_path, FORMS[form].split("\n", 1 + (form == "fixed width"))[-1])
    assert EXPORT in str(caught.value) and "2025" not in str(caught.value).rpartition("/")[2]
    with pytest.raises(qenv.InputError, match=r"no arrival or start times.*sacct --allusers"):
        read(tmp_path, fixed_width(TABLE[["JobID", "JobName", "Partition", "NCPUS", "State"]]))


SWF = """; MaxProcs: 8
1 0 5 100 4 -1 -1 4 200 -1 1 1 1 1 1 1 -1 -1
1 0 5 60 4 -1 -1 4 200 -1 2 1 1 1 1 1 -1 -1
2 9 30 -1 -1 -1 -1 2 50 -1 5 1 1 1 1 1 -1 -1
3 10 0 20 2 -1 -1 2 -1 -1 2 1 1 1 1 1 -1 -1
3 10 40 30 2 -1 -1 2 -1 -1 3 1 1 1 1 1 -1 -1
4 20 1 7 1 -1 -1 1 10 -1 5 1 1 1 1 1 -1 -1
"""


@pytest.mark.parametrize(
    "content",
    [
        SWF,
        SWF.replace(" ", "\t"),
        SWF.replace("-1\n", "-1 {1;2} x\n"),
        ("Our trace\n\n" + SWF).replace("\n", "\r\n").encode("utf-16"),
        SWF + "5 30 1",
    ],
)
def test_parts_and_cancellations_in_the_standard_workload_format(tmp_path, content):
    assert rows(read(tmp_path, content), "need", "duration_seconds") == [[4, 100], [2, 50], [1, 7]]
    log = read(tmp_path, content, abandoned="status=5")
    assert rows(log, "abandoned", "wait_seconds", "estimate_seconds")[:2] == [[False, 5, 200], [True, 30, 50]]
