"""A log is held against itself, and what it contradicts is mended or warned of."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from misreads import END, MISREADS, SACCT, SUBMIT, export, on, sacct, swf, table, with_field

import qenv
from qbench import fit, read_log, replay
from qbench.api.read_log import log_of
from qenv.support.diagnostics import Severity

SPELLINGS = [
    pytest.param(case.right, spelling, id=f"{name} {i}")
    for name, case in MISREADS.items()
    for i, spelling in enumerate(case[1:], 1)
]


def command_for(spelling):
    content = spelling.content
    Path(spelling.name).write_bytes(content.encode() if isinstance(content, str) else content)
    capacity = [] if "header" in spelling.says or "--servers" in spelling.options else ["--servers", 64]
    return ["fit", spelling.name, "--period", "1h", "--out", "s.toml", *capacity, *shlex.split(spelling.options)]


def remembered(name):
    return log_of(name, {}, qenv.load_scenario("s.toml").log).jobs


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_text(content)
        return read_log(tmp_path / "log", **options)

    return read


def column(log, name):
    return log.to_frame()[name].tolist()


def said(log):
    return " ".join(log.warnings)


@pytest.mark.parametrize(("right", "spelling"), SPELLINGS)
def test_each_misread_gives_its_right_result(qbench, right, spelling):
    if right is None:
        assert spelling.says in qbench.error(*command_for(spelling))
        return
    result = qbench.json(*command_for(spelling))
    jobs = remembered(spelling.name)
    found = {key: sum(job[key] for job in result["classes"]) for key in ("jobs", "unfinished", "abandoned")}
    found |= {
        "rows": result["rows"],
        "mean": jobs["duration"][~jobs["abandoned"]].mean(),
        "needs": sorted(job["need"] for job in result["classes"]),
        "waits": jobs["wait"].tolist(),
        "requests": list(jobs.get("estimate", [])),
        "first": f"{pd.Timestamp(jobs['arrival'].iloc[0], unit='s'):%Y-%m-%d %H:%M}",
    }
    wanted = {"unfinished": 0, "abandoned": 0, "rows": found["jobs"] + found["abandoned"]} | right
    if spelling.says:
        assert spelling.says in " ".join(result["warnings"])
        wanted["rows"] = right.get("rows", found["rows"])
    assert {key: found[key] for key in wanted} == wanted


@pytest.mark.parametrize(
    ("name", "column", "means"),
    [
        ("wrap-up", "duration", (260, 260)),
        ("enclosing times", "duration", (5900, 5800)),
        ("a stay that disagrees with the dates", "duration", (489_600, 489_600)),
        ("a wall time that is the request", "estimate", (6000, 32_400)),
    ],
)
def test_a_pasted_option_mends_the_reading_and_ends_the_warning(qbench, name, column, means):
    for spelling, mean in zip(MISREADS[name][1:], means, strict=True):
        result = qbench.json(*command_for(spelling), *shlex.split(spelling.says))
        assert remembered("log")[column].mean() == mean
        assert not re.search(r"give --(duration|start|end|estimate)", " ".join(result["warnings"]))


def test_a_contradiction_outranks_other_caveats(read):
    log = read(MISREADS["wrap-up"].first.content)
    result = replay(log, fit(log, "1min", servers=1).scenario, ["fcfs"])
    assert [each.severity for each in result.diagnostics if each.code == "longer-service"] == [Severity.WARNING]
    assert "wrap_time_s" in result.caveat


@pytest.mark.parametrize(
    "content",
    [
        table("start,end,los_days", SUBMIT, END, [0, 0, 0]),
        table("start,end,los_days", SUBMIT, END, [1, 1, 1]),
        table("start,end,los_h", SUBMIT, END, [1, 1, 2]),
        table("start,end,duration", SUBMIT, END, [60, 30, 90]),
        table("arrival,start,end,los_min", ["2025-05-12T06:00"] * 3, SUBMIT, END, [120, 110, 210]),
        table("arrival,start,end,wait_min", ["2025-05-12T06:00"] * 3, SUBMIT, END, [60, 80, 120]),
        table("born,start,end,updated", ["1970-02-01"] * 3, SUBMIT, END, ["2025-05-12T10:00"] * 3),
        table("icu_in,icu_out,Hospital LOS (h)", SUBMIT, END, [50, 70, 90]),
        table("arrival,handle_s,talk_s,wrap_s", SUBMIT, [90] * 3, [60] * 3, [30] * 3),
        table("arrival,run_s,queue_length,requested_gb", SUBMIT, [90] * 3, [3, 0, 1], [120] * 3),
        table("arrival,run_s,call_no,prior_visits", on("2025-05-12 ", "09:00 10:00 11:00"), [9] * 3, "123", "425"),
        table("arrival,run_s,gpus,gpu_util_pct", SUBMIT, [90] * 3, [1] * 3, [40] * 3),
        table("arrival,run_s,note", SUBMIT, [90] * 3, ['"pain, fever\ncough, rash"', "a", "b"]),
        table("arrival,run_s,estimate_s", SUBMIT, [90, 200, 130], [100, 120, 100]),
    ],
)
def test_a_log_that_agrees_with_itself_gets_no_warning(read, content):
    log = read(content)
    assert len(log) == 3 and not log.warnings


def test_a_stated_wait_is_held_against_the_times(read):
    content = table("arrival,start,end,wait_min", ["2025-05-12T06:00"] * 3, SUBMIT, END, [60, 20, 120])
    assert "--wait wait_min --start none" in said(read(content))
    assert column(read(content, wait="wait_min", start="none"), "wait_seconds") == [3600, 1200, 7200]


def test_wrap_up_after_the_end_is_offered_with_the_talk_time(read):
    content = table("start,end,talk_min,wrap_min", SUBMIT, END, [60, 30, 90], [9] * 3)
    assert "give --duration talk_min+wrap_min." in said(read(content))


def test_the_time_of_triage_is_no_class(read):
    assert "class" not in read(table("arrival,Triage Time,run_s", SUBMIT, END, [9] * 3)).to_frame()


def test_a_duration_cannot_outlast_the_end(read):
    assert "give --end end" in said(read(table("arrival,end,duration_h", SUBMIT, END, [60, 30, 90])))


def test_a_real_midnight_stays(read):
    log = read(
        "date,arrival,start,end\n2025-05-12,00:00,00:20,01:00\n2025-05-12,09:00,09:30,00:00\n2025-05-12,10:00,10:05,23:00\n"
    )
    assert column(log, "wait_seconds") == [1200, 1800, 300] and column(log, "duration_seconds")[1] == 52_200


def test_a_zero_clock_for_the_start_means_never_served(read):
    content = "date,arrival,start,end,fate\n2025-05-12,09:00,09:01,09:05,a\n2025-05-12,10:00,00:00,10:02,b\n"
    assert column(read(content, abandoned="fate=b"), "wait_seconds") == [60, 120]


def test_a_peak_at_midnight_gets_a_warning_where_no_other_time_can_check_it(read):
    clocks = "00:00 " * 4 + "09:01 09:30 10:12"
    assert "4 jobs arrive at exactly midnight" in said(read(table("arrival,run_s", on("2025-05-12 ", clocks), [9] * 7)))


@pytest.mark.parametrize(
    ("name", "shares", "formula"),
    [("gpu_milli", [250, 1000, 1000], "gpus*gpu_milli/1000"), ("gpu_frac", ["0,25", 1, 1], "gpus*gpu_frac")],
)
def test_parts_of_a_gpu_are_offered_as_a_product(read, name, shares, formula):
    content = table(f"submit;run_s;gpus;{name}", SUBMIT, [60] * 3, [1, 1, 8], shares, mark=";")
    assert f"--need '{formula}'" in said(read(content))
    log = read(content, need=formula)
    assert column(log, "need") == [0.25, 1, 8] and not log.warnings


def test_a_sum_names_the_term_that_is_wrong(read):
    content = table("arrival,talk_min,wrap_s", SUBMIT, [1, 2, 3], [30, "soon", 0])
    log = read(content, duration="talk_min + wrap_s")
    assert column(log, "duration_seconds") == [90, 180] and log.to_dict()["skipped"] == {"unreadable duration": 1}
    with pytest.raises(qenv.InputError, match="'warp_s': there is no such column"):
        read(content, duration="talk_min+warp_s")


def test_jobs_that_overrun_a_limit_with_a_unit_get_a_warning(read):
    log = read(table("submit,run_s,limit_s", SUBMIT, [500, 900, 700], [10, 20, 20]))
    assert column(log, "estimate_seconds") == [10, 20, 20] and "100% of the jobs ran for longer" in said(log)


@pytest.mark.parametrize("none", ["UNLIMITED", "Partition_Limit", "", "4294967295"])
def test_a_job_without_a_limit_has_no_request(read, none):
    log = read(with_field("TimelimitRaw", 1, [none, "120", none]))
    assert np.array_equal(column(log, "estimate_seconds"), [np.nan, 7200, np.nan], equal_nan=True)
    assert "2 jobs have no requested time" in said(log)


def test_a_plain_number_as_slurms_limit_is_minutes(read):
    assert column(read(with_field("Timelimit", 1, ["9000"] * 3)), "estimate_seconds") == [540_000] * 3


@pytest.mark.parametrize("delimiter", ["||", "~", "\x01", "§", " ", "<tab>", "::", "XX"])
def test_sacct_takes_any_delimiter(read, delimiter):
    content = with_field("JobName", 1, ['"a|b', "c,d", ""]).replace("a|b", "ab").replace("COMPLETED", "CANCELLED by 7")
    assert column(read(content.replace("|", delimiter), job_class="JobName"), "class") == ['"ab', "c,d", "(blank)"]


@pytest.mark.parametrize("place", [1, 4, 7])
@pytest.mark.parametrize("name", ["a\nb", "a |\nb", "a\n7|b\n\nc", "a\n" + "|" * 9])
def test_a_broken_line_is_one_job_and_later_rows_keep_their_numbers(read, place, name):
    log = read(with_field("JobName", place, ["x", name, "y"]))
    assert column(log, "duration_seconds") == [3600, 1800, 5400] and not log.warnings
    assert column(log, "row") == [2, 3, 4 + name.count("\n")]


@pytest.mark.parametrize("place", [0, 1, 7])
def test_a_line_that_is_cut_short_joins_no_other(read, place):
    lines = with_field("JobName", place, "abc").splitlines()
    log = read("\n".join([*lines[:2], lines[2][:30], lines[3]]))
    assert column(log, "need") == [2, 6] and log.to_dict()["skipped"] == {"fewer fields than the header": 1}


@pytest.mark.parametrize("batch", ["", "02:00:00"])
def test_a_step_with_a_limit_is_no_job(read, batch):
    submit = on("2025-05-12T", "07:00:00 07:10:00 07:30:00 07:05:00")
    start = on("2025-05-12T", "07:10:00 07:10:00 07:30:00 08:00:00")
    columns = (["a", "batch", "mpi", "b"], submit, start, ["00:20:00"] * 4, ["02:00:00", batch, "30:00", "02:00:00"])
    assert column(read(table("JobName|Submit|Start|Elapsed|Timelimit", *columns, mark="|")), "row") == [2, 5]


def test_a_resized_run_has_ended(read):
    assert not any(column(read(SACCT.replace("COMPLETED", "RESIZING", 1)), "censored"))


def test_summer_time_moves_the_hour_of_the_day_and_not_the_time_between_jobs(read):
    # 09:00 in Stockholm, every day from 20 March 2025. The clocks go forward on the 30th.
    submits = [day * 86_400 - 3600 * (day >= 10) for day in range(30)]
    content = swf(["UnixStartTime: 1742457600", "TimeZoneString: Europe/Stockholm"], submits, [1] * 30)
    log = read(content)
    assert column(log, "arrival_seconds") == submits and set(log.to_frame()["arrival"].dt.hour) == {9}
    assert np.flatnonzero(fit(log, "1h", servers=1).scenario.classes[0].arrival).tolist() == [9]
    assert len(read(content, to="2025-03-20T09:30")) == 1


def test_older_jobs_do_not_dilute_the_demand_unless_they_are_asked_for(read):
    content = sacct(export([13]))
    (job,) = fit(read(content), "1d", servers=4).scenario.classes
    assert job.arrival == 12 and "give --from 2025-04-29." in said(read(content))
    assert len(read(content, from_="2025-04-29")) == 85


def test_a_window_that_opens_within_a_day_is_found_to_the_first_end(read):
    log = read(sacct(export([3], first="2025-05-12 15:00", every="10min", count=400)))
    assert "complete from 2025-05-12T16:00:00" in said(log) and len(log) == 394


def test_another_table_keeps_its_older_jobs_and_gets_the_option():
    stays = export([13, 20])[["Start", "End"]]
    assert len(read_log(stays)) == 86 and "give --from 2025-05-12." in said(read_log(stays))
    assert "complete" not in said(read_log(stays, from_="2025-05-12"))


@pytest.mark.parametrize("seed", range(5))
def test_a_log_that_begins_empty_loses_no_job(read, seed):
    rng = np.random.default_rng(seed)
    submit = pd.Timestamp("2025-05-12 13:00") + pd.to_timedelta(rng.exponential(1, 300).cumsum(), unit="h")
    end = submit + pd.to_timedelta(rng.gamma(9, 8, 300), unit="h")
    assert len(read(sacct(pd.DataFrame({"JobID": range(300), "Submit": submit, "Start": submit, "End": end})))) == 300


def test_anonymous_callers_are_not_one_job():
    calls = pd.DataFrame({"customer_id": [0] * 8 + [*range(1, 5)], "arrival_s": range(0, 120, 10), "run_s": 300})
    assert "--id" not in said(read_log(calls))
    assert len(read_log(calls, id="customer_id")) == 12


def test_rows_outside_the_dates_are_no_loss(read):
    content = table("arrival,start,end", SUBMIT, ["", *SUBMIT[1:]], END)
    log = read(content, from_="2025-05-12T07:10")
    assert log.to_dict()["skipped"] == {"outside --from and --to": 1} and "of the jobs" not in said(log)
    log = read(swf([]).replace("0 3600", "0 -1", 1), from_="100")
    assert log.to_dict()["skipped"] == {"outside --from and --to": 1}


def test_a_quote_that_is_never_closed_is_named_by_its_row(read):
    with pytest.raises(qenv.InputError, match="a quote in row 4 is never closed"):
        read("Calls\n" + table("arrival,run_s,note", SUBMIT, [9] * 3, ["a", '"b', "c"]))


def test_a_class_need_that_is_too_big_is_blamed(read):
    with pytest.raises(qenv.InputError, match="need 9 servers, by --class-need"):
        fit(read(SACCT), "1h", servers=8, class_need={"2": 9})


@pytest.mark.parametrize("every", [33, 1])
def test_zero_clocks_that_are_not_read_as_markers_are_warned_of_by_their_waits(every):
    start = pd.Series(pd.date_range("2025-05-12 09:00", periods=200, freq="151s"))
    queued = (start - pd.Timedelta("20s")).mask(start.index % every == 0, start.dt.normalize())
    calls = pd.DataFrame({"queued": queued, "start": start, "end": start + pd.Timedelta("2min")})
    assert "--arrival none" in said(read_log(calls)) and not said(read_log(calls, arrival="none"))


def test_counts_of_offered_calls_are_no_times():
    calls = {"Interval Start": pd.date_range("2025-05-12", periods=9, freq="15min"), "Offered": [20, 31, 17] * 3}
    assert "'Offered' averages 22.7" in said(read_log(pd.DataFrame(calls | {"Handle Time (s)": 200})))


def test_limits_that_nearly_all_jobs_overrun_are_doubted_though_none_does_so_by_far():
    jobs = pd.DataFrame({"submit_s": range(20), "limit_s": 3600})
    assert "--estimate none" in said(read_log(jobs.assign(run_s=5400))) and not said(read_log(jobs.assign(run_s=3630)))


def test_numbers_that_a_script_wrote_again_keep_their_meaning(read):
    assert len(read(re.sub(r"(?m)^(\d+)\|", r"\1.0|", SACCT))) == 3
    assert column(read("start_s,end_s,nurses\n0,9,1.0E+00\n1,9,5.0E-01\n"), "need") == [1, 0.5]


@pytest.mark.parametrize("impossible", ["2025-02-30 08:00", "2025-13-01T08:00:00", "2025-05-12 25:00"])
def test_an_impossible_date_spoils_only_its_own_row(read, impossible):
    log = read(table("start,run_s", [*SUBMIT, impossible], [1, 2, 3, 4]))
    assert column(log, "arrival_seconds") == [0, 1200, 3600] and log.to_dict()["skipped"] == {"unreadable start": 1}
