"""Invented logs that are easy to misread. Each has two spellings, with the options of ``fit`` and the right result."""

import gzip
import json
import lzma
import struct
from typing import NamedTuple

import pandas as pd


class Spelling(NamedTuple):
    content: str | bytes
    options: str = ""
    says: str = ""  # in a warning, or in the error
    name: str = "log"


class Misread(NamedTuple):
    right: dict | None  # None if the command must stop
    first: Spelling
    second: Spelling


def table(header, *columns, mark=","):
    return "\n".join([header, *(mark.join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def on(day, clocks):
    return [f"{day}{clock}" for clock in clocks.split()]


SUBMIT = on("2025-05-12T", "07:00:00 07:20:00 08:00:00")
END = on("2025-05-12T", "08:00:00 07:50:00 09:30:00")
SACCT = table(
    "JobID|Submit|Start|End|Elapsed|State|NCPUS",
    *([11, 12, 13], SUBMIT, SUBMIT, END, ["01:00:00", "00:30:00", "01:30:00"], ["COMPLETED"] * 3, [2, 2, 6]),
    mark="|",
)
THREE_JOBS = {"jobs": 3, "mean": 3600, "needs": [2, 6]}


def with_field(name, place, cells):
    rows = [line.split("|") for line in SACCT.splitlines()]
    return "".join(
        "|".join([*row[:place], cell, *row[place:]]) + "\n" for row, cell in zip(rows, [name, *cells], strict=True)
    )


def swf(header, submits=(0, 3000, 27_000), sizes=(2, 2, 6)):
    rows = enumerate(zip(submits, sizes, strict=True), 1)
    lines = [f"{i} {submit} 0 3600 {size} -1 -1 {size} 7200 -1 1 1 1 -1 1 1 -1 -1" for i, (submit, size) in rows]
    return "\n".join([*(f"; {line}" for line in header), *lines]) + "\n"


def export(older, first="2025-05-12 00:10", every="2h", count=84):
    """Jobs of an hour, and ``older`` ones that arrived so many days earlier and end a day after the first."""
    submit = pd.date_range(first, periods=count, freq=every)
    early = pd.DatetimeIndex([submit[0] - pd.Timedelta(days=days) for days in older])
    end = [*[submit[0] + pd.Timedelta(days=1)] * len(older), *(submit + pd.Timedelta(hours=1))]
    times = {"Submit": early.append(submit), "Start": early.append(submit), "End": end}
    return pd.DataFrame({"JobID": range(len(end)), **times, "State": "COMPLETED", "NCPUS": 1})


def sacct(frame):
    return frame.to_csv(sep="|", index=False, date_format="%Y-%m-%dT%H:%M:%S")


def runs(state):
    """A job's first run, which has this state, and its second."""

    def run(state, start, elapsed):
        times = {"submission": start, "start": start, "end": start + elapsed, "elapsed": elapsed}
        return {"job_id": 5, "state": {"current": state}, "time": times, "required": {"CPUs": 2}}

    return json.dumps({"jobs": [run(state, 1_750_000_000, 5000), run(["COMPLETED"], 1_750_005_000, 2200)]})


_HOURS = [f"2025-05-12 {hour:02}:10" for hour in range(8, 16)]
_RUNS = [400, 2500, 20, 6000, 900, 3300, 1500, 5380]
_R_VERSIONS = struct.pack(">3i", 3, 0x40401, 0x30500)
_RUNAWAY = "JobID|Submit|Start|End|Elapsed|{}|State\n9|{start}|{start}|Unknown|30-00:00:00|{}|{}\n"

MISREADS = {
    "a zero clock": Misread(
        {"jobs": 4, "mean": 300, "waits": [40, 0, 80, 0]},
        Spelling(
            "date,queue_start,service_start,service_end\n2025-05-12,08:00:00,08:00:40,08:05:40\n"
            "2025-05-12,00:00:00,09:00:00,09:04:00\n2025-05-12,10:00:00,10:01:20,10:07:20\n"
            "2025-05-12,00:00:00,15:00:00,15:05:00\n",
            "--from 2025-05-12T07:00",
            "'queue_start' has 00:00",
        ),
        Spelling(
            table(
                "Queued;Answered;Ended",
                ["5/13/2025 8:00:00 AM", "5/13/2025 12:00:00 AM", "5/13/2025 10:00:00 AM", "5/13/2025 12:00:00 AM"],
                on("2025-05-13 ", "08:00:40 09:00:00 10:01:20 15:00:00"),
                on("2025-05-13 ", "08:05:40 09:04:00 10:07:20 15:05:00"),
                mark=";",
            ),
            says="'Queued' has 00:00",
        ),
    ),
    "counts per interval": Misread(
        {"jobs": 8},
        Spelling(table("start_time,calls_offered,handle_time_s", _HOURS, _RUNS, [200] * 8), says="'calls_offered'"),
        Spelling(
            table("Arrival,Skill,No. of Calls,Talk (s)", _HOURS[:4] * 2, "aaaabbbb", [9, 4, 7, 7] * 2, _RUNS),
            says="'No. of Calls' averages 6.75",
        ),
    ),
    "wrap-up": Misread(
        {"jobs": 3, "mean": 200},
        Spelling(
            table("arrival,talk_time_s,hold_time_s,wrap_time_s", SUBMIT, [100, 200, 300], [0, 30, 0], [50] * 3),
            says="--duration talk_time_s+hold_time_s+wrap_time_s",
        ),
        Spelling(
            table("Call Start,Talk Time,After Call Work", SUBMIT, ["0:03:20"] * 3, ["0:01:00", "", "0:02:00"]),
            says="--duration 'Talk Time+After Call Work'",
        ),
    ),
    "enclosing times": Misread(
        {"jobs": 3, "mean": 3600},
        Spelling(
            table(
                "Wheels In,Start Time,End Time,Wheels Out",
                *(on("2025-05-12T", "06:40 07:00 07:30"), SUBMIT, END, on("2025-05-12T", "08:10 08:05 09:50")),
            ),
            says="--start 'Wheels In' --end 'Wheels Out'",
        ),
        Spelling(
            "Date,Anaesthesia from,Start,Finish,Anaesthesia until\n2025-05-12,09:40,10:00,11:00,11:10\n"
            "2025-05-12,22:30,23:00,23:50,00:10\n2025-05-13,07:45,08:00,09:10,09:25\n",
            says="--start 'Anaesthesia from' --end 'Anaesthesia until'",
        ),
    ),
    "a stale time zone": Misread(
        {"jobs": 3, "first": "2025-05-12 09:00"},
        Spelling(swf(["UnixStartTime: 1747065600", "TimeZone: 3600", "TimeZoneString: US/Pacific"]), "--to 2025-05-12"),
        Spelling(
            swf(["UnixStartTime: 1747008000", "TimeZone: -28800", "StartTime: Mon May 12 09:00:00 JST 2025"]),
            "--from 2025-05-12",
        ),
    ),
    "rare big jobs": Misread(
        {"jobs": 30},
        Spelling(
            table("submit_s,run_s,num_gpu,job_type", range(30), [900] * 30, [64] + [1] * 29, "a" * 30),
            says="--class job_type --class num_gpu",
        ),
        Spelling(
            table("submit_s,run_s,cores,class", range(30), [9000] + [60] * 29, [8] + [2] * 29, "a" * 30),
            says="--class class --class cores",
        ),
    ),
    "a stay that disagrees with the dates": Misread(
        {"jobs": 3, "mean": 33 * 86_400},
        Spelling(
            "Admitted,Discharged,LOS (days)\n2025-01-20,2025-01-24,4\n2025-01-27,2025-04-27,8\n"
            "2025-01-22,2025-01-27,5\n",
            says="--duration 'LOS (days)'",
        ),
        Spelling(
            "in;out;Hours in hospital\n20.01.2025 10:00;24.01.2025 10:00;96\n27.01.2025 09:30;27.04.2025 09:30;192\n"
            "22.01.2025 11:00;27.01.2025 11:00;120\n",
            says="--duration 'Hours in hospital'",
        ),
    ),
    "a line break in a field": Misread(
        THREE_JOBS,
        Spelling(with_field("SubmitLine", 5, ["sbatch a", "sbatch --wrap cd x\nmake", "sbatch c"])),
        Spelling(with_field("Comment", 7, ["one\n\n2 | wc\nfour", "", "a\nb"])),
    ),
    "any delimiter": Misread(
        THREE_JOBS, Spelling(SACCT.replace("|", "^|^")), Spelling(SACCT.replace("\n", "|\n").replace("|", "_SEP_"))
    ),
    "the name of a wait": Misread(
        {"jobs": 2, "abandoned": 1, "waits": [20, 90, 0]},
        Spelling(
            table("Arrival,TimeInQueue,Status,HandleTime", SUBMIT, [20, 90, 0], ["ok", "lost", "ok"], [99, 0, 70]),
            "--duration-unit s --abandoned Status=lost",
        ),
        Spelling(
            table("arrival,seconds_spent_waiting,status,talk_s", SUBMIT, [20, 90, 0], "yny", [99, 0, 70]),
            "--abandoned status=n",
        ),
    ),
    "the name of a stay": Misread(
        {"jobs": 3, "mean": 4 * 86_400},
        Spelling(table("Admission Date,Duration of Stay", SUBMIT, [2, 3, 7]), "--duration-unit d"),
        Spelling(table("admitted,days_in_icu", SUBMIT, [2, 3, 7])),
    ),
    "a wall time that is the request": Misread(
        {"jobs": 3, "mean": 3600},
        Spelling(
            table("submit,run_time_s,wall_time_s", SUBMIT, [3600, 1800, 5400], [7200, 1800, 9000]),
            says="--estimate wall_time_s",
        ),
        Spelling(
            table("Start,End,Walltime", SUBMIT, END, ["02:00:00", "01:00:00", "24:00:00"]), says="--estimate Walltime"
        ),
    ),
    "days and hours": Misread(
        {"jobs": 3, "mean": 20 * 3600, "requests": [48 * 3600, 36 * 3600, 9000]},
        Spelling(
            table("submit,run_time,limit", SUBMIT, ["1-06:00", "1-04:00:00", "02:00:00"], ["2-0", "1-12", "0-02:30"])
        ),
        Spelling(
            table(
                "JobID|Submit|Elapsed|Timelimit",
                "123",
                SUBMIT,
                ["1-6", "1-4", "2:00:00"],
                ["2-00", "1-12:00", "150:00"],
                mark="|",
            )
        ),
    ),
    "a job bigger than the header says": Misread(
        None,
        Spelling(swf(["MaxProcs: 4"]), says="the header's MaxProcs is 4"),
        Spelling(swf(["MaxNodes: 5 (two racks)"]), says="the header's MaxNodes is 5"),
    ),
    "a capacity in nodes": Misread(
        None,
        Spelling("submit_s,run_s,cpu_num,node_num\n0,60,64,1\n9,60,512,8\n", "--servers 10", "--need node_num"),
        Spelling(with_field("NNodes", 2, "112"), "--servers 3", "--need NNodes"),
    ),
    "running past the limit": Misread(
        None,
        Spelling(_RUNAWAY.format("Timelimit", "01:00:00", "RUNNING", start=SUBMIT[0]), says="--unfinished keep"),
        Spelling(_RUNAWAY.format("TimelimitRaw", "60", "R", start=SUBMIT[0]), says="far past its time limit"),
    ),
    "a file of R": Misread(
        None,
        Spelling(gzip.compress(b"RDX3\nX\n" + _R_VERSIONS), says="write.csv"),
        Spelling(lzma.compress(b"X\n" + _R_VERSIONS), says="write.csv", name="stays.rds"),
    ),
    "both orders of dates": Misread(
        {"jobs": 2},
        Spelling(
            "Admitted,Discharged\n05/14/2025,05/18/2025\n05/20/2025,05/23/2025\n19/07/2025,21/07/2025\n",
            "--dates month-first",
            "can only be day-first",
        ),
        Spelling(
            "arrived;los_h\n14.5.2025 08:00;3\n5.20.2025 09:00;4\n21.5.2025 10:00;5\n",
            "--dates day-first",
            "can only be month-first",
        ),
    ),
    "stray quotes": Misread(
        {"jobs": 5, "rows": 8},
        Spelling(table("arrival,run_s,note", _HOURS, _RUNS, ["a", '"big', "a", "a", 'cut 2"', *"aaa"]), says="quotes"),
        Spelling(table("who;arrival;run_s", ['"Al', "b", "c", 'Jo"', *"aaaa"], _HOURS, _RUNS, mark=";"), says="quotes"),
    ),
    "a limit without a unit": Misread(
        {"jobs": 8, "requests": [3600, 3600, 3600, 7200, 3600, 7200, 3600, 7200]},
        Spelling(
            table("submit,run_s,time_limit", _HOURS, _RUNS, [60, 60, 60, 120, 60, 120, 60, 120]), says="as minutes"
        ),
        Spelling(table("submit,run_s,Max Runtime", _HOURS, _RUNS, [1, 1, 1, 2, 1, 2, 1, 2]), says="as hours"),
    ),
    "the export's window": Misread(
        {"jobs": 84, "mean": 3600},
        Spelling(sacct(export([13])), says="complete from 2025-05-12,"),
        Spelling(export([2, 5, 9], every="20min").to_csv(index=False), says="complete from 2025-05-12,"),
    ),
    "a run that was requeued or resized": Misread(
        {"jobs": 2, "mean": 3600},
        Spelling(runs(["PENDING", "REQUEUED"])),
        Spelling(runs(["PENDING", "RESIZING"])),
    ),
}
