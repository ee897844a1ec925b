"""Targets in real units and shares, and staffing by replay."""

import heapq
import math
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from logs import cluster_log, ward_log

import qbench
import qenv
from qbench.studies.staff.occupancy import occupancy_under
from qbench.views.staff.headline import caveat

WARD = ward_log()


def fcfs_waits(log, beds):
    free, waits = [0.0] * beds, []
    for arrival, stay in zip((log["arrived"] - log["arrived"][0]).dt.total_seconds(), log["los_h"] * 3600, strict=True):
        waits.append(max(free[0] - arrival, 0))
        heapq.heapreplace(free, arrival + waits[-1] + stay)
    return np.array(waits)


@pytest.fixture(scope="module")
def ward():
    return qbench.fit(WARD, "15min", servers=5, job_class="none")


@pytest.fixture(scope="module")
def by_log(ward):
    return qbench.staff(ward, log=WARD, max_wait=timedelta(minutes=5))


def test_by_log_it_gives_the_fewest_beds_of_the_textbook_recursion_with_the_model_beside(by_log):
    found, beds = by_log.to_dict(), next(n for n in range(3, 40) if fcfs_waits(WARD, n).mean() <= 300)
    advice, model = found["recommendation"], found["model"]
    assert (found["policy"], advice["capacity"]["servers"]) == ("fcfs", [beds])
    assert advice["mean_wait_seconds"]["mean"] == pytest.approx(fcfs_waits(WARD, beds).mean())
    assert advice["mean_wait"]["mean"] == pytest.approx(fcfs_waits(WARD, beds).mean() / 900)
    modelled = int(model["recommendation"]["capacity"]["servers"][0])
    assert model["replayed"]["mean_wait_seconds"]["mean"] == pytest.approx(fcfs_waits(WARD, modelled).mean())


def test_a_share_is_counted_on_the_logged_jobs_whatever_the_scenario_says_of_abandonment(ward):
    found = qbench.staff(ward.scenario.replace(abandonment=[0.1]), log=WARD, within={"30min": 0.95}).to_dict()
    beds = next(n for n in range(3, 40) if (fcfs_waits(WARD, n) <= 1800).mean() >= 0.95)
    assert (
        found["recommendation"]["capacity"]["servers"] == [beds] and found["recommendation"]["abandonment"]["mean"] == 0
    )
    assert found["recommendation"]["within"][0]["mean"] == pytest.approx((fcfs_waits(WARD, beds) <= 1800).mean(), 1e-12)


@pytest.mark.slow
def test_a_plan_that_the_logs_work_overloads_or_its_biggest_job_outgrows_is_never_advised():
    log = cluster_log(1000)
    scenario = qbench.fit(log, "10min", servers=40, max_classes=1).scenario.replace(abandonment=[0.5])
    loose = {"within": "1000d=1%", "ranges": (9, 70)}
    assert qbench.staff(scenario, log=log, **loose).recommendation.row.plan == (32,)
    assert qbench.staff(scenario, log=log.assign(run_s=2 * log["run_s"]), **loose).recommendation.row.plan[0] > 44


def test_occupancy_and_the_chance_of_being_full_fall_on_their_weekday_and_hour():
    mondays = pd.date_range("2025-01-06 09:00", periods=9, freq="7D")
    log = pd.DataFrame({"arrived": [*mondays, *mondays[:4] + pd.Timedelta("30min")], "los_h": 2.0})
    study = qbench.staff(qbench.fit(log, "1h", servers=2), log=log)
    found = occupancy_under(study, study.current)  # The log ends as the ninth Monday's job arrives.
    assert found.busy[0, 9:12].tolist() == [1.25, 1.5, 0.25] and np.nansum(found.busy) == 3
    assert found.full[0, 9:12].tolist() == [0.25, 0.5, 0]


def test_overtime_on_a_log_is_what_jobs_hold_beyond_a_shift():
    log = pd.DataFrame({"arrival_h": np.arange(101) * 24 + 10, "los_h": 5})
    job = {"name": "all", "need": 1, "arrival": 0.01, "service": 0.2, "cost": 1}
    scenario = {"servers": [1] * 12 + [0] * 12, "horizon": 24, "period": "1h", "preemptive": False, "classes": [job]}
    scenario["log"] = {"origin_seconds": 0}
    assert qbench.staff(scenario, log=log).current.outcome.overtime["servers"] == pytest.approx(3, rel=0.02)


def by_hand(**keys):
    job = {"name": "all", "need": 1, "arrival": 0.8, "service": 0.3, "cost": 1}
    return {"servers": 8, "horizon": 24, "period": "1h", "preemptive": False, "classes": [job]} | keys


def test_a_roster_that_was_written_by_hand_begins_at_midnight_and_that_is_said():
    study = qbench.staff(by_hand(servers=[0] * 8 + [20] * 8 + [0] * 8), log=WARD.drop(columns="acuity")[:400])
    assert study.to_dict()["current"]["mean_wait"]["mean"] == 0 and "on Monday at 00:00" in caveat(study)


def test_one_busy_morning_is_not_taken_for_an_overload():
    log = pd.DataFrame({"arrived": pd.date_range("2025-01-06 08:00", periods=40, freq="3min"), "los_h": 1.0})
    study = qbench.staff(by_hand(), log=log, max_wait="1h", ranges=(6, 20))
    assert study.recommendation.row.plan == (next(n for n in range(1, 20) if fcfs_waits(log, n).mean() <= 3600),)
    assert "catches up only after the last" in caveat(study) and "too short to say" in str(study)


def test_jobs_too_big_for_today_are_not_left_out_of_a_plan():
    with pytest.raises(qenv.InputError, match="need more than the scenario's servers"):
        qbench.staff(by_hand(), log=cluster_log(300), max_wait="1h")


def test_a_trend_is_the_main_caveat_and_callers_who_gave_up_are_replayed():
    growing = pd.concat([WARD[:1000], *[WARD[750:1000]] * 3])
    assert "trend" in caveat(qbench.staff(qbench.fit(growing, "1h", servers=40), log=growing))
    calls = WARD[:500].drop(columns="acuity").assign(outcome=["served", "left"] * 250)
    study = qbench.staff(by_hand(), log=calls, abandoned="outcome=left")
    assert study.to_dict()["current"]["abandonment"]["mean"] > 0 and "250 jobs were lost in the log" in str(study)


def test_a_fitted_scenario_keeps_its_period(ward):
    with pytest.raises(qenv.InputError, match="was fitted at 15"):
        qbench.staff(ward, max_wait="20min", period="1h")


def test_the_models_occupancy_falls_in_the_period_of_the_arrivals():
    scenario = by_hand(arrival_law="poisson", objective="long-run")
    scenario["classes"][0] |= {"arrival": [0] * 9 + [2] + [0] * 14, "service": 1}
    study = qbench.staff(scenario, ranges=(8, 8))
    assert occupancy_under(study, study.current).busy[0, 8:11] == pytest.approx([0, 2, 0], abs=0.05)


def test_the_page_opens_with_the_answer_and_marks_it_on_the_curve(by_log, tmp_path):
    by_log.report(tmp_path / "s.html")
    page = (tmp_path / "s.html").read_text(encoding="utf-8")
    assert page.index("For a mean wait of 5 min, provide") < page.index("Main caveat") < page.index("<svg")
    assert all(f">{text}<" in page for text in ("target", "recommended", "Sun", "mean wait (min)"))


def erlang_c_within(load, agents, stays):
    last = load**agents / math.factorial(agents) * agents / (agents - load)
    waits = last / (last + sum(load**k / math.factorial(k) for k in range(agents)))
    return 1 - waits * math.exp(-(agents - load) * stays)


def test_a_share_from_the_model_agrees_with_erlang_c(tmp_path):
    job = {"name": "call", "need": 1, "arrival": 100 / 900, "service": 2 / 180, "cost": 1}
    calls = {"servers": 13, "horizon": 900, "period": "2s", "arrival_law": "poisson", "preemptive": False}
    study = qbench.staff(calls | {"classes": [job]}, within="20s=85%", ranges=(13, 15))
    found = study.to_dict()
    assert found["recommendation"]["capacity"]["servers"] == [14] and found["recommendation"]["confirmed"]
    shares = [row["within"][0]["mean"] for row in found["curves"]["servers"]]
    assert shares == pytest.approx([erlang_c_within(10, n, 21 / 180) for n in (13, 14, 15)], abs=0.015)
    study.report(tmp_path / "s.html")
    assert "The chance of being full" in (tmp_path / "s.html").read_text(encoding="utf-8")


def test_a_time_means_its_number_of_periods(qbench):
    command = ("staff", "two-server", "--episodes", 40, "--range", "2:3")
    in_periods = qbench.json(*command, "--max-wait", "small=0.5")["recommendation"]
    in_minutes = qbench.json(*command, "--max-wait", "small=30min", "--period", "1h")["recommendation"]
    assert in_minutes.pop("mean_wait_seconds")["mean"] == in_periods["mean_wait"]["mean"] * 3600
    assert in_minutes == in_periods


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("two-server --max-wait 20min", "Give --period"),
        ("two-server --max-wait soon", "a time such as 20min"),
        ("two-server --within 95%", "must be TIME=SHARE"),
        ("two-server --within 2=95", "such as 95% or 0.95"),
        ("two-server --within bog=2=95%", "Did you mean 'big'"),
        ("two-server --within 2=95% --within-horizon", "not both"),
        ("two-server --where a=b", "go with --log"),
    ],
)
def test_a_wrong_target_is_named(qbench, words, cause):
    assert cause in qbench.error("staff", *words.split())


def test_a_period_is_a_new_key_that_changes_no_figure():
    scenario = qenv.load_scenario("two-server").replace(period="90 minutes")
    assert (scenario.period_seconds, scenario.to_dict()["format_version"]) == (5400, 2)
    assert qenv.load_scenario(scenario.to_dict()) == scenario
    assert qbench.compare(scenario, "cmu").to_frame().equals(qbench.compare("two-server", "cmu").to_frame())
    with pytest.raises(qenv.InputError, match="with its unit"):
        scenario.replace(period=60)
