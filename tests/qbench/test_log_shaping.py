"""Guesses, missing ends, and the options that choose and shape a log's rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qbench
import qenv
from qbench.views.text import as_text

DAY = pd.Timedelta(days=1)


def ward(count=1000, seed=0, **columns):
    """Stays of three days on average, over a year. Those that pass its end are open."""
    rng = np.random.default_rng(seed)
    start = (pd.Timestamp("2024-01-01") + np.sort(rng.uniform(0, 365, count)) * DAY).astype("datetime64[s]")
    end = pd.Series((start + rng.exponential(3, count) * DAY).astype("datetime64[s]"))
    return pd.DataFrame({"intime": start, "outtime": end.where(end < start.max()), **columns})


def read(text, **options):
    header, *lines = (line.split(",") for line in text.strip().splitlines())
    return qbench.read_log(pd.DataFrame(lines, columns=header), **options)


def hours(log):
    return (log.to_frame()["duration_seconds"] / 3600).tolist()


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("cpu_hours", [3, 40]),
        ("CPU time", [3, 40]),
        ("total_cpu", [3, 40]),
        ("nurse", [3, 1]),
        ("nurses", [10_231, 10_977]),
        ("cpus", ["01:00:00", "02:00:00"]),
        ("nodes", ["n01", "n02"]),
        ("gpus", [0, 0]),
    ],
)
def test_times_totals_and_identifiers_are_not_needs(name, values):
    assert (
        "need" not in qbench.read_log(pd.DataFrame({"start_s": 0, "end_s": [5, 6], name: values})).to_dict()["columns"]
    )


def test_a_name_for_a_time_does_not_make_words_flags_or_ids_one():
    log = read("Admission,Referral,Admitted,Completed,Discharge,Service,Left\n881,GP,2025-01-01,1,Home,MED,2025-01-03")
    assert log.to_dict()["columns"] == {"start": "Admitted", "end": "Left"}


@pytest.mark.parametrize(
    "text", ["Ann Lee,start,2025-01-01 08:00,end\n" * 3, "Ward 7, export\n" + "Ann Lee,17,25,x,y\n" * 3]
)
def test_a_data_row_is_no_header_and_is_not_shown(tmp_path, text):
    (tmp_path / "log").write_text(text)
    with pytest.raises(qenv.InputError, match="no header row") as caught:
        qbench.read_log(tmp_path / "log")
    assert "Ann" not in str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        "Call Date,DOB,Arrival,Start,End\n2025-04-14,1950-01-01,11:30 PM,12:30 AM,2:30 AM",
        "date,arrival,start,end\n45761,23:30,00:30,02:30",
        "Arrival Date,Arrival Time,Start Time,End Time\n14/04/2025,2330,00:30,02:30",
        "Arrival,Start,End\n2025-04-14 23:30,00:30:00,02:30:00",
        "Date,Time,Wait (min),Talk time\n2025-04-14,23:30,60,02:00:00",
        "Arrived,Wait (h),Departed\n2025-04-14 23:30,1,2025-04-15 02:30",
    ],
)
def test_times_of_day_find_their_date_across_midnight(text):
    (job,) = read(text).to_frame().itertuples()
    assert (str(job.arrival), job.wait_seconds, job.duration_seconds) == ("2025-04-14 23:30:00", 3600, 7200)


def test_times_of_day_with_no_date_or_with_two_stop():
    with pytest.raises(qenv.InputError, match="no column has their dates"):
        read("start,end\n09:00,10:00")
    text = "Booked,Seen on,start,end\n2025-01-01,2025-02-03,09:00,10:00"
    with pytest.raises(qenv.InputError, match="--date Booked"):
        read(text)
    assert str(read(text, date="Seen on").to_frame()["arrival"][0]) == "2025-02-03 09:00:00"


@pytest.mark.parametrize("never", [None, "2099-12-31", "1900-01-01", "2030-01-01"])
def test_real_open_stays_are_censored_however_they_are_marked(never):
    stays = ward()
    fit = qbench.fit(stays.fillna({"outtime": pd.Timestamp(never)}) if never else stays, "1h", servers=30)
    (job,) = fit.to_dict()["classes"]
    assert job["unfinished"] == stays["outtime"].isna().sum() > 0 and not fit.to_dict()["skipped"]
    assert job["modelled_duration_seconds"] == pytest.approx(3 * 86_400, rel=0.1)


@pytest.mark.parametrize("labelled", [True, False])
def test_discharge_markers_are_no_open_stays(labelled):
    stays = ward(eventtype="admit").dropna()
    log = pd.concat([stays, pd.DataFrame({"intime": stays["outtime"], "eventtype": "discharge"})])
    log = log if labelled else log.drop(columns="eventtype")
    result = qbench.fit(log, "1h", servers=30).to_dict()
    assert result["skipped"] == {"no end, and not in service": len(stays)}
    assert result["classes"][0]["modelled_duration_seconds"] == pytest.approx(3 * 86_400, rel=0.1)
    assert "--unfinished keep" in result["warnings"][0]
    kept = " ".join(qbench.fit(log, "1h", servers=30, unfinished="keep").warnings)
    assert "raises the modelled mean duration" in kept and "--unfinished skip" in kept


def test_a_status_settles_what_a_missing_end_means():
    log = read("start_h,end_h,status\n0,,Running\n500,501,done\n500,,Cancelled\n502,503,done")
    assert hours(log) == [503, 1, 1]


def test_small_losses_that_add_up_are_a_warning_and_steps_do_not_hide_a_loss():
    table = pd.DataFrame({"start_s": range(200), "end_s": 300, "gpus": [0] * 3 + [None] * 3 + [1] * 194})
    assert "add up to 3%" in qbench.read_log(table).warnings[0]
    assert (
        "3% of the jobs"
        in qbench.read_log(table.assign(gpus=[0, *[1] * 199], x=[1] * 33 + [0] * 167), where="x=1").warnings[1]
    )


def test_rows_are_chosen_by_value_and_by_date():
    stays = ward(unit=np.resize(["A", "b, east", "C", ""], 1000), site=np.resize([1.0, 2.0, 2.0], 1000))
    log = qbench.read_log(stays, where=["Unit=a,B, east", "site!=1"], from_="2024-03-01", to="2024-03-31")
    wanted = stays["unit"].isin(["A", "b, east"]) & (stays["site"] == 2) & (stays["intime"].dt.month == 3)
    assert log.to_frame()["row"].tolist() == (stays.index[wanted] + 1).tolist()
    assert len(qbench.read_log(stays, where={"unit": ["A", "C"]}, **{"from": "2024-01-01"})) == 500


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": "unit"}, "must be COLUMN=VALUE"),
        ({"where": "unti=A"}, "Did you mean 'unit'"),
        ({"where": "unit=Nroth"}, "leaves no row. Did you mean 'North'"),
        ({"where": "name=Bob"}, "The column has 1,000 values$"),
        ({"from_": "1/2/2024"}, "must be a date such as"),
        ({"from_": "2024-02-01", "to": "2024-01-01"}, "is after --to"),
        ({"from_": "2030-01-01"}, "--from none"),
        ({"abandoned": "unit=North"}, "every job would have given up"),
        ({"estimate": "unit"}, "cannot read most of the column 'unit' as the estimate"),
        ({"id": "nope"}, "no such column"),
        ({"job_class": ["unit", "nope"]}, "no such column"),
    ],
)
def test_a_wrong_choice_is_named(options, cause):
    with pytest.raises(qenv.InputError, match=cause):
        qbench.read_log(ward(unit="North", name=[f"person {i}" for i in range(1000)]), **options)


def test_rows_of_one_id_merge_whether_they_repeat_follow_or_outdate_one_another():
    text = "stay,start_h,end_h\na,0,5\na,0,5\nb,1,3\nb,3,7\nc,2,\nc,2,4\nd,8,9\nd,9,\n,9,10\n,9,10"
    log = read(text, id="stay")
    assert hours(log) == [5, 6, 2, 2, 1, 1] and log.to_frame()["censored"].tolist() == [0, 0, 0, 1, 0, 0]
    assert any("a person's" in warning for warning in read("id,start_h,end_h\na,0,1\na,50,52", id="id").warnings)


def test_events_pair_in_turn_and_a_missing_one_spoils_only_its_own_job():
    events = "p,arrived,0,high\np,admit,1,\np,triage,2,\np,discharge,4,\np,arrived,9,low\np,admit,9,\np,discharge,10,"
    events += "\nq,discharge,2,\nq,admit,5,low\nq,discharge,7,\nr,arrived,8,low\nr,admit,9,"
    log = read(
        "patient,event,time_h,acuity\n" + "\n".join(events.splitlines()[::-1]).replace("p,arrived,9", "p,arrived,8.5"),
        id="patient",
    )
    found = log.to_frame()[["class", "duration_seconds", "censored"]].to_numpy().tolist()
    assert found == [["high", 10_800, False], ["low", 7200, False], ["low", 3600, True], ["low", 3600, False]]
    assert log.to_dict()["rows"] == 12


def cluster(seed, count=3000):
    rng = np.random.default_rng(seed)
    limit = rng.integers(1, 200, count) * 600
    table = {"submit_s": np.arange(count) * 60, "run_s": limit * rng.random(count), "limit_s": limit}
    return pd.DataFrame(table | {"gpus": rng.choice([1, 8], count), "site": rng.choice(["a", "b"], count)})


def test_numbers_fall_into_ranges_that_the_scenario_remembers_for_another_log(tmp_path):
    shaping = {"job_class": ["gpus", "limit_s"], "where": "site=a", "to": "100000"}
    fit = qbench.fit(cluster(0), "10min", servers=4000, max_classes=8, out=tmp_path / "s.toml", **shaping)
    counts = fit.to_frame()["jobs"]
    assert (
        len(counts) == 8
        and counts.max() < 1.4 * counts.min()
        and any(n.startswith("8/10min-") for n in fit.scenario.names)
    )
    assert (
        qenv.load_scenario(tmp_path / "s.toml") == fit.scenario
        and "format_version = 3" in (tmp_path / "s.toml").read_text()
    )
    other = cluster(1).query("site == 'a' and submit_s <= 100000")
    records = qbench.replay(cluster(1), tmp_path / "s.toml", "fcfs").records()
    spans = (
        other.groupby(records["class"].to_numpy())["limit_s"]
        .agg(["min", "max"])
        .filter(regex="^8/", axis=0)
        .sort_values("min")
    )
    assert len(records) == len(other) and len(spans) == 4 and (spans["min"].to_numpy()[1:] > spans["max"][:-1]).all()
    assert len(qbench.replay(cluster(1), fit, "fcfs", where="none", to="none").records()) == 3000


def test_priced_values_stay_classes():
    log = cluster(0).assign(level=np.minimum(np.arange(3000) % 50, 30))
    fit = qbench.fit(log, "10min", servers=4000, job_class="level", cost={"10": 2})
    assert "ranges" not in fit.scenario.log and {"10", "(other)"} <= set(fit.scenario.names)


def test_abandonment_is_fitted_from_a_known_patience_and_priced(tmp_path):
    rng, count = np.random.default_rng(0), 20_000
    offered, patience = rng.exponential(120, count), rng.exponential(300, count)
    arrival, left = np.sort(rng.uniform(0, count * 60, count)), patience < offered
    start = np.where(left, np.nan, arrival + offered)
    end = np.where(left, arrival + patience, start + rng.exponential(180, count))
    calls = pd.DataFrame(
        {"arrival_s": arrival, "start_s": start, "end_s": end, "result": np.where(left, "HANG", "AGENT")}
    )
    assert any("--abandoned result=HANG" in warning for warning in qbench.read_log(calls).warnings)
    fit = qbench.fit(calls, "10s", servers=4, cost={"all": 2}, abandoned="result=HANG", out=tmp_path / "s.toml")
    (job,) = qenv.load_scenario(tmp_path / "s.toml").classes
    assert (np.mean(job.arrival), job.service, job.abandonment) == pytest.approx((1 / 6, 1 / 18, 1 / 30), rel=0.04)
    assert job.abandonment_cost == pytest.approx(2 * 2 * 18, rel=0.04) and "--abandonment-cost" in fit.choices[-1]
    priced = qbench.fit(calls, "10s", servers=4, abandoned="result=HANG", abandonment_cost=7)
    assert priced.scenario.classes[0].abandonment_cost == 7 and "Giving up" not in str(priced)


def test_the_command_takes_repeated_options_and_prices(qbench):
    Path("log.csv").write_text("arrival_s,end_s,a,b,out\n0,9,x,1,ok\n1,5,x,1,left\n2,9,y,1,ok\n3,9,y,2,ok\n")
    options = "--class a --class b --where b=1 --abandoned out=left --abandonment-cost x/1=5 --from 0 --end end_s"
    qbench("fit", "log.csv", "--period", "1s", "--servers", 2, "--out", "s.toml", *options.split())
    scenario = qenv.load_scenario("s.toml")
    assert scenario.names == ("x/1", "y/1") and scenario.classes[0].abandonment_cost == 5


def test_wrapping_leaves_an_option_whole():
    assert "--abandoned 'Outcome=left unseen'" in as_text(["To fit it, give --abandoned 'Outcome=left unseen'."], 30)
