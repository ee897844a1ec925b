import gzip
import io
import json
import unicodedata

import pandas as pd
import pytest

import qenv
from qbench.logs.cells import as_text
from qbench.logs.jobs import read_log
from qbench.logs.options import Options

STAYS = pd.DataFrame(
    {
        "admitted": pd.to_datetime(["2024-03-01 08:00", "2024-03-02 13:30", "2024-03-14 00:00", "2024-03-15 23:15"]),
        "discharged": pd.to_datetime(["2024-03-03 08:00", "2024-03-02 13:30", "2024-03-14 06:00", "2024-03-16 00:45"]),
        "acuity": ["Sévère", "mild", "mild", "Sévère"],
        "nurses": [1, 0.5, 0.5, 1],
    }
)
CSV = STAYS.to_csv(index=False)
HEADER, *ROWS = CSV.splitlines()
HOURS = [48, 0, 6, 1.5]


def read(tmp_path, content, **options):
    (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_log(tmp_path / "log", Options(**options))


def excel(table):
    out = io.BytesIO()
    with pd.ExcelWriter(out) as book:
        pd.DataFrame([["Read me"]]).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="Stays", index=False, startrow=2, startcol=1)
    return out.getvalue()


FORMS = {
    "csv": CSV,
    "gzip": gzip.compress(CSV.encode()),
    "utf-16 with tabs": STAYS.to_csv(index=False, sep="\t").encode("utf-16"),
    "windows": CSV.replace("\n", "\r\n").encode("cp1252"),
    "decomposed accents and wide digits": unicodedata.normalize("NFD", CSV).replace("0.5", "０．５"),
    "a stray byte": b"Export \x96 ward 7\n" + CSV.encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "continental": STAYS.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "american": STAYS.to_csv(index=False, date_format="%m/%d/%y %I:%M %p"),
    "month names": STAYS.to_csv(index=False, date_format="%d %b %Y %H:%M"),
    "sas": STAYS.to_csv(index=False, date_format="%d%b%Y:%H:%M:%S"),
    "oracle": STAYS.to_csv(index=False, date_format="%d-%b-%y %I.%M.%S.%f %p"),
    "japanese": STAYS.to_csv(index=False, date_format="%Y年%m月%d日 %H:%M"),
    "date and time apart": STAYS.drop(columns="admitted")
    .assign(admit_date=STAYS["admitted"].dt.date, admit_time=[800, 1330, 0, 2315])
    .to_csv(index=False),
    "zones": STAYS.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%S+02:00"),
    "titles, gaps and disorder": "\n".join(["Ward 7, export", "", HEADER, *ROWS[:1:-1], ",,,", "", *ROWS[:2], ""]),
    "sloppy headers": "\n".join([" ADMITTED AT , Discharge Date,ACUITY ,Nurses", *ROWS]),
    "trailing commas": "\n".join([HEADER, *(row + "," for row in ROWS)]),
    "fractions": CSV.replace("0.5", "1/2"),
    "json": STAYS.to_json(orient="records", date_format="iso"),
    "json in milliseconds": json.dumps(
        {
            "stays": STAYS.assign(
                **{c: STAYS[c].dt.as_unit("ms").astype(int) for c in ("admitted", "discharged")}
            ).to_dict("records")
        }
    ),
    "json lines": STAYS.to_json(orient="records", lines=True, date_format="iso"),
    "parquet": STAYS.to_parquet(),
    "excel": excel(STAYS),
    "durations with a unit": STAYS.drop(columns="discharged").assign(los_hours=HOURS).to_csv(index=False),
    "worded durations": STAYS.drop(columns="discharged")
    .assign(stay=["2 days", "0", "6 hrs", "90min"])
    .to_csv(index=False),
    "slurm durations": STAYS.drop(columns="discharged")
    .assign(elapsed=["2-00:00:00", "00:00:00", "06:00:00", "01:30:00"])
    .to_csv(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_log_reads_the_same(tmp_path, form):
    log = read(tmp_path, FORMS[form])
    assert log.jobs["arrival"].tolist() == [moment.timestamp() for moment in STAYS["admitted"]]
    assert (log.jobs["duration"] / 3600).tolist() == HOURS
    assert (log.jobs["label"].tolist(), log.jobs["need"].tolist()) == (
        STAYS["acuity"].tolist(),
        STAYS["nurses"].tolist(),
    )
    assert not log.skipped and not log.jobs["unfinished"].any()


def test_class_names_merge_across_case_and_spacing(tmp_path):
    log = read(tmp_path, "start_s,end_s,class\n0,1,High care\n1,2, HIGH  CARE \n2,3,High care\n3,4,\n4,5,NA")
    assert log.jobs["label"].tolist() == ["High care"] * 3 + ["(blank)", "NA"]


def test_a_duration_is_right_across_a_clock_change(tmp_path):
    assert read(tmp_path, "start,end\n2024-03-31T01:30+01:00,2024-03-31T03:30+02:00").jobs["duration"].tolist() == [
        3600
    ]


def test_slurm_steps_pending_and_running_jobs(tmp_path):
    log = read(
        tmp_path,
        "JobID|JobName|Submit|Start|End|Elapsed|NCPUS|NNodes|State\n"
        '1|"a|2024-01-01T00:00:00|2024-01-01T00:10:00|2024-01-01T02:10:00|02:00:00|8|1|COMPLETED\n'
        "1.batch|batch|2024-01-01T00:10:00|2024-01-01T00:10:00|2024-01-01T02:10:00|02:00:00|8|1|COMPLETED\n"
        "2|b|2024-01-01T01:00:00|2024-01-01T01:10:00|Unknown|01:00:00|4|1|RUNNING\n"
        "3|c|2024-01-01T02:00:00|Unknown|Unknown|00:00:00|4|1|PENDING\n",
    )
    assert log.skipped == {"a step of another job": 1, "never started": 1}
    assert log.jobs[["wait", "duration", "unfinished", "need"]].to_numpy().tolist() == [
        [600, 7200, False, 8],
        [600, 3600, True, 4],
    ]


def test_slurms_state_tells_of_unfinished_jobs_where_there_is_no_end(tmp_path):
    rows = [f"2024-01-01T00:00:00|10:00|{state}" for state in ("COMPLETED", "RUNNING", "PENDING")]
    log = read(tmp_path, "\n".join(["Submit|Elapsed|State", *rows]))
    assert log.jobs[["duration", "unfinished"]].to_numpy().tolist() == [[600, False], [600, True]]


def test_steps_and_placeholder_dates_are_skipped_in_any_export(tmp_path):
    rows = [f"{i}{step},2024-01-01 08:00,1h,2K" for i in range(60) for step in ("", ".batch")]
    log = read(tmp_path, "\n".join(["JobID,Start,Elapsed,NCPUS", *rows, "x,1900-01-01 00:00,1h,1"]))
    assert log.skipped == {"a step of another job": 60, "a date far from all others": 1}
    assert log.jobs["need"].tolist() == [2048] * 60


def test_the_standard_workload_format_gives_its_capacity(tmp_path):
    rest = " -1" * 10
    log = read(
        tmp_path, f"; MaxProcs: 16\n1 0 5 100 4 -1 -1 -1{rest}\n2 9 -1 0 -1 -1 -1 2{rest}\n3 9 1 -1 1 -1 -1 -1{rest}\n"
    )
    assert (log.servers, log.skipped) == (16, {"no run time": 1})
    assert log.jobs[["duration", "need"]].to_numpy().tolist() == [[100, 4], [0, 2]]


def test_every_skipped_row_is_counted_under_its_reason(tmp_path):
    bad = ["soon,9,1", ",9,1", "5,later,1", "5,4,1", "5,9,0", "5,9,", "5,9,1,x", "5,9,1,x,y,z"]
    log = read(tmp_path, "\n".join(["arrival_s,end_s,gpus", *["1,2,1"] * 3, *bad]))
    reasons = [
        "unreadable arrival",
        "no arrival time",
        "unreadable end",
        "ends before it starts",
        "needs no server",
        "no need given",
    ]
    assert (len(log.jobs), log.skipped) == (3, dict.fromkeys(reasons, 1) | {"more fields than the header": 2})
    assert any("(ends before it starts), such as row 8" in note for note in log.warnings)


@pytest.mark.parametrize(
    ("content", "flag", "option", "seconds"),
    [
        ("start,end\n01/02/2024,01/03/2024", "--dates", {"dates": "month-first"}, 86_400),
        ("start,end\n25/01/06,25/01/07", "--dates", {"dates": "year-first"}, 86_400),
        ("start,duration\n2024-01-01,2", "--duration-unit", {"duration_unit": "h"}, 7200),
        ("start,duration\n2024-01-01,01:30", "--duration-unit", {"duration_unit": "h"}, 5400),
        ("start;duration_s\n2024-01-01;1.500", "--decimal", {"decimal": "comma"}, 1500),
        ("start,duration_min\n10,2", "--time-unit", {"time_unit": "min"}, 120),
        ("start,end\n45000,45001", "--time-unit", {"time_unit": "d"}, 86_400),
        ("start_s,end_s,finish_s\n0,5,7", "--end", {"end": "FINISH S"}, 7),
        ("start_s,end_s,class\n0,5,тяжёлый".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, 5),
        ("when_s,end_s\n0,5", "--arrival", {"arrival": "when_s"}, 5),
    ],
)
def test_what_the_file_cannot_settle_stops_and_names_the_option(tmp_path, content, flag, option, seconds):
    with pytest.raises(qenv.InputError, match=flag):
        read(tmp_path, content)
    assert read(tmp_path, content, **option).jobs["duration"].tolist() == [seconds]


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"start,end\n",
        b"\x1f\x8b\x08junk",
        b"PAR1junk",
        b"PK\x03\x04junk",
        b"\0\1\2\xff" * 9,
        b'[{"a": 1',
        b'start,end\n"1,2',
    ],
)
def test_an_empty_or_damaged_file_is_refused(tmp_path, content):
    with pytest.raises(qenv.InputError):
        read(tmp_path, content)


@pytest.mark.parametrize("pack", [lambda t: gzip.compress(t.to_csv().encode()), pd.DataFrame.to_parquet, excel])
def test_the_size_limit_applies_after_decompression(tmp_path, monkeypatch, pack):
    content = pack(pd.concat([STAYS] * 1000, ignore_index=True))
    monkeypatch.setattr("qenv.support.limits.LOG_BYTES", len(content) + 1)
    with pytest.raises(qenv.TooLargeError, match="after decompression"):
        read(tmp_path, content)


def test_text_is_held_by_arrow_on_every_pandas():
    """Python's own strings would make reading several times slower."""
    assert as_text(pd.Series([" a", 1.5, None], dtype=object)).dtype.storage.startswith("pyarrow")


def test_spaces_that_group_digits_are_read(tmp_path):
    log = read(tmp_path, "start_s;duration_s\n0;1\xa0500\n1;2\u202f500\n2;3'500\n3;4 500")
    assert log.jobs["duration"].tolist() == [1500, 2500, 3500, 4500]


def test_a_message_keeps_the_joiners_and_wide_spaces_of_a_name(tmp_path):
    with pytest.raises(qenv.InputError, match="The columns are 'a\u200db', '入院\u3000日'"):
        read(tmp_path, "a\u200db,入院\u3000日\n1,2")


@pytest.mark.parametrize("never", ["9999-12-31 23:59:59", "31/12/9999", "31 Dec 4712", "99991231"])
def test_an_end_in_the_far_future_means_not_yet(tmp_path, never):
    log = read(tmp_path, f"start,end\n2024-01-01 00:00,{never}\n2024-01-01 01:00,2024-01-01 03:00")
    assert log.jobs[["duration", "unfinished"]].to_numpy().tolist() == [[10_800, True], [7200, False]]


def test_the_digits_of_any_script_are_read(tmp_path):
    log = read(tmp_path, "start_s,duration_s,gpus\n0,٣٠,२K\n1,٠١:٠٠:٠٠,١/٢")
    assert log.jobs[["duration", "need"]].to_numpy().tolist() == [[30, 2048], [3600, 0.5]]
