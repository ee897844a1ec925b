"""Staffing, replays and comparisons in real units, against the formulas of queueing theory."""

import re
from pathlib import Path

import formulas
import numpy as np
import pandas as pd
import pytest
from logs import gpu_log, referral_log, staged_log, ward_log
from samples import named

import qenv
from qbench import compare, fit, replay, staff
from qbench.studies.what_if import WhatIf
from qbench.views.compare import conclusion
from qenv.events.jobs import Jobs
from qenv.support import budgets

HOUR, DAY, WEEK = 3600, 86_400, 604_800
LOGNORMAL = {"mean": "4.2d", "median": "2.5d"}


def ward(servers, *classes, period="1h", **top):
    classes = [{"name": f"c{k}", "need": 1, "cost": 1} | job for k, job in enumerate(classes)]
    return qenv.load_scenario({"period": period, "servers": servers, "preemptive": False, "classes": classes, **top})


def loss_ward(period="1h"):
    return ward(20, {"arrival": "4/day", "duration": LOGNORMAL, "patience": "0s"}, period=period)


def call_centre(period="1min"):
    return ward(29, {"arrival": "160/30min", "duration": "5min", "patience": "3min"}, period=period)


def today(scenario, **options):
    servers = scenario.capacities["servers"][0]
    return staff(scenario, ranges=(servers, servers), **options).to_dict()["current"]


def holds(estimate, value, precision):
    return abs(estimate["mean"] - value) < 1.5 * estimate["ci95"] < precision * value


@pytest.mark.parametrize("period", ["1d", "10min"])
def test_losses_are_erlang_b_under_lognormal_stays_at_any_period(period):
    assert holds(today(loss_ward(period))["abandonment"], formulas.erlang_b(20, 16.8), 0.03)


def test_losses_with_mixed_needs_are_those_of_kaufman_and_roberts():
    job = {"duration": {"mean": "3d", "sd": "4d"}, "patience": "0s"}
    scenario = ward(24, job | {"need": 2, "arrival": "2/day"}, job | {"arrival": "3/day"}, period="1d")
    found, expected = today(scenario, policy="fcfs")["class_abandonment"], formulas.kaufman_roberts(24, (2, 1), (6, 9))
    assert holds(found["c0"], expected[0], 0.03) and holds(found["c1"], expected[1], 0.03)


@pytest.mark.parametrize("period", ["1s", "30min"])
def test_a_call_centre_is_erlang_a_and_the_lost_count_as_late(period):
    found = today(call_centre(period), within="20s=50%")
    lost, wait, in_time = formulas.erlang_a(29, 160 / 1800, 300, 180, 20)
    assert holds(found["abandonment"], lost, 0.04) and holds(found["mean_wait_seconds"], wait, 0.04)
    assert holds(found["within"][0], in_time, 0.01)


@pytest.mark.parametrize("sd", [0, 2])
def test_one_server_waits_as_pollaczek_and_khinchine_say(sd):
    scenario = ward(1, {"arrival": "0.7/h", "duration": {"mean": "1h", "sd": f"{sd}h"}}, period="1d")
    assert holds(today(scenario)["mean_wait_seconds"], HOUR * formulas.pollaczek_khinchine(0.7, 1, sd), 0.12)


def test_a_fitted_law_waits_as_the_logs_own_does():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"submit_s": rng.exponential(100, 4000).cumsum(), "run_s": rng.choice([20, 20, 20, 200], 4000)})
    rate = 4000 / np.ptp(log["submit_s"])
    expected = formulas.pollaczek_khinchine(rate, log["run_s"].mean(), log["run_s"].std(ddof=0))
    assert holds(today(fit(log, "10min", servers=1).scenario)["mean_wait_seconds"], expected, 0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "options", "servers"),
    [
        (loss_ward("1d"), {"max_lost": "5%"}, 22),
        (loss_ward(), {"max_lost": 0.05, "durations": 0.9}, 20),
        (call_centre(), {"within": "20s=80%", "ranges": (26, 31)}, 29),
    ],
)
def test_the_least_capacity_is_that_of_the_formula(scenario, options, servers):
    advice = staff(scenario, **options).to_dict()["recommendation"]
    assert advice["capacity"] == {"servers": [servers]} and advice["confirmed"]


def test_a_what_if_stands_beside_today_with_a_paired_interval():
    result = staff(loss_ward(), max_lost="5%", demand=1.15, ranges=(24, 25))
    document, (before, after) = result.to_dict(), (formulas.erlang_b(20, 16.8 * factor) for factor in (1, 1.15))
    change, then = document["what_if"]["change"]["abandonment"], document["current"]["abandonment"]
    assert holds(document["what_if"]["today"]["abandonment"], before, 0.03) and holds(then, after, 0.03)
    assert holds(change, after - before, 0.03) and change["ci95"] < 0.7 * then["ci95"]
    assert "With 15% more demand, for at most 5% lost, provide 25 servers." in repr(result)


def test_a_queue_that_grows_has_no_figures_even_where_the_load_is_below_the_capacity():
    """A job that needs both servers blocks all behind it, which wastes a third of the capacity."""
    job = {"arrival": "0.6/h", "duration": "1h"}
    scenario = ward(2, job, job | {"need": 2})
    assert [today(scenario, policy=name)["stable"] for name in ("fcfs", "quickswap")] == [False, True]


def test_a_waiting_target_is_not_met_by_turning_more_away():
    result = staff(loss_ward(), max_wait="10min", ranges=(18, 21))
    assert result.to_dict()["recommendation"]["capacity"] == {"servers": [20]}
    assert "no more lost than today" in repr(result) and "% of the jobs are turned away" in repr(result)


def test_a_scenario_in_daily_periods_keeps_its_figures_and_is_told_of_their_bias():
    job = {"name": "stay", "need": 1, "arrival": 4, "service": 1 / 4.2, "abandonment": 1, "cost": 1}
    top = {"servers": 20, "horizon": 100, "arrival_law": "poisson", "preemptive": False, "objective": "long-run"}
    daily = top | {"period": "1d", "classes": [job]}
    result = staff(daily, ranges=(20, 20))
    assert result.to_dict()["current"]["abandonment"]["mean"] == pytest.approx(0.058, abs=0.002)
    (warning,) = result.warnings
    (lost,) = re.findall(
        r"The period of 1 d biases these figures: .* ([\d.]+)% ± 0\.[12]% of the jobs are lost", warning
    )
    assert float(lost) == pytest.approx(100 * formulas.erlang_b(20, 16.8), abs=0.2)
    hourly = top | {"period": "1h", "classes": [job | {"arrival": 4 / 24, "service": 1 / 4.2 / 24}]}
    assert not staff(hourly, ranges=(20, 20)).warnings


@pytest.fixture(scope="module")
def referrals():
    log = referral_log()
    return log, fit(log, "1d", servers=20, abandoned="outcome=diverted", patience="0s")


def test_a_replay_turns_away_those_whom_the_log_did(referrals, tmp_path):
    log, fitted = referrals
    result = replay(log, fitted, "fcfs")
    diverted = (log["outcome"] == "diverted").to_numpy()
    assert (result.records()["lost"].to_numpy() != diverted).mean() < 0.01
    assert f"which loses {result.to_dict()['policies'][0]['abandonment']:.1%} of the jobs" in repr(result)
    result.report(tmp_path / "page.html")
    assert "Who is lost" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_staffing_by_replay_counts_the_diverted(referrals):
    log, fitted = referrals
    document = staff(fitted, log=log, within="0s=96%", ranges=(19, 26)).to_dict()
    now, (beds,) = document["current"], document["recommendation"]["capacity"]["servers"]
    assert now["within"][0]["mean"] == pytest.approx(1 - (log["outcome"] == "diverted").mean(), abs=0.005)
    assert "worst_hours" not in now  # Referrals come at a constant rate, so any worst hour would be luck.
    assert beds in (22, 23, 24) and document["model"]["recommendation"]["capacity"]["servers"][0] in (22, 23, 24)


def test_every_answer_keeps_todays_beds_where_only_todays_losses_bind(referrals):
    log, fitted = referrals
    document = staff(fitted, log=log, max_wait="10min", ranges=(19, 22)).to_dict()
    answers = (document["recommendation"], document["with_margin"], document["model"]["recommendation"])
    assert [answer["capacity"]["servers"] for answer in answers] == [[20]] * 3


def test_a_replay_says_that_it_used_the_log_and_not_a_changed_scenario(referrals):
    log, fitted = referrals
    raised = fitted.scenario.replace(arrival=[1.3 * fitted.scenario.classes[0].arrival])
    assert "were used" not in repr(staff(fitted, log=log, ranges=(20, 20)))
    ending = repr(staff(raised, log=log, ranges=(20, 20))).splitlines()[-1]
    assert ending.startswith("The log's jobs were used") and "--demand 1.3" in ending


def test_more_demand_on_a_log_is_paired_with_today(referrals):
    log, fitted = referrals
    (row,) = replay(log, fitted, "fcfs", demand=1.15).to_dict()["policies"]
    change = row["change"]["abandonment"]
    assert change["mean"] == pytest.approx(row["abandonment"] - row["today"]["abandonment"])
    assert (
        abs(change["mean"] - (formulas.erlang_b(20, 16.8 * 1.15) - formulas.erlang_b(20, 16.8)))
        < 2 * change["ci95"]
        < 0.04
    )


def test_added_jobs_come_from_the_same_hours_of_other_weeks():
    rng = np.random.default_rng(0)
    arrival = np.sort(rng.integers(10, size=400) * WEEK + DAY + rng.uniform(9, 11, 400) * HOUR)
    jobs = Jobs(arrival, np.arange(400.0), np.arange(400) % 2, np.ones((400, 1)), source=np.arange(400))
    changed = WhatIf(demand=(1.5, 0.5), durations=(1, 2)).on_logged(jobs, rng)
    added = changed.part(np.flatnonzero(changed.source == -1))
    assert np.bincount(changed.kind).tolist() == [300, 100] and (np.diff(changed.arrival) >= 0).all()
    weeks = (added.arrival - arrival[added.duration.astype(int)]) / WEEK
    assert weeks == pytest.approx(weeks.round()) and weeks.round().all() and changed.arrival[-1] <= arrival[-1]
    assert (changed.duration == 2 * changed.source)[changed.kind == 1].all()


def test_stages_keep_their_own_needs_in_a_replay():
    log = staged_log(500)
    fitted = fit(log, "1h", servers={"beds": 40, "nurses": 30}, need={"beds": 1}, id="stay_id")
    result = replay(log, fitted, "fcfs")
    records, hours = result.records(), (log["end"] - log["start"]).dt.total_seconds()
    assert result.to_dict()["jobs"] == 500 and len(records) == len(log) and not records["wait_seconds"].any()
    assert records["duration_seconds"] @ records["need_nurses"] == pytest.approx(hours @ log["nurses"])
    assert sorted(records["start_seconds"]) == sorted((log["start"] - log["start"].min()).dt.total_seconds())


@pytest.mark.slow
def test_capacity_comes_in_bundles_and_the_scarce_resource_is_named(qbench):
    gpu_log(1500, gpus=10**4, cpus=10**4).to_csv("log.txt", sep="|", index=False)
    qbench("fit", "log.txt", "--period", "1h", "--servers", "gpu=48", "--servers", "cpu=384", "--out", "s.toml")
    command = ("staff", "s.toml", "--log", "log.txt", "--policy", "first-fit", "--max-wait", "10min")
    document = qbench.json(*command, "--step", "gpu=4,cpu=32")
    (gpus,), (cpus,) = document["recommendation"]["capacity"].values()
    assert cpus == 8 * gpus and gpus % 4 == 0 and gpus > 48 and document["bottleneck"]["resource"] == "cpu"
    waits = {row["capacity"]["gpu"][0]: row["mean_wait_seconds"]["mean"] for row in document["curves"]["gpu"]}
    assert waits[gpus] <= 600 < waits[gpus - 4]


def test_shifts_go_by_the_clock_and_the_worst_hour_is_told(monkeypatch):
    monkeypatch.setattr(budgets, "MINOR_PLAN_SECONDS", 0.01)
    log = ward_log(3000)
    result = staff(fit(log, "1h", servers=9), log=log, max_wait="15min", shifts="08:00,20:00", ranges=(2, 12))
    day, night = result.to_dict()["recommendation"]["capacity"]["servers"]
    assert day > night and f"provide {day:g} servers (08:00–20:00) and {night:g} (20:00–08:00)." in repr(result)
    (worst,) = result.to_dict()["recommendation"]["worst_hours"]
    assert "12:00" <= worst["begins"] <= "15:00" and f"In the worst hour, from {worst['begins']}" in repr(result)
    assert [day, night] in [row["capacity"]["servers"] for row in result.to_dict()["curves"]["servers"]]


@pytest.mark.slow
def test_a_comparison_has_exact_gaps_beside_costs_under_the_real_durations():
    """With one server and no preemption, the mean number of jobs is that of Pollaczek and Khinchine."""
    job = {"arrival": "0.6/h", "duration": {"mean": "1h", "sd": "0s"}}
    result = compare(ward(1, job, period="20min", objective="long-run"), ["cmu", "fcfs"], durations=0.5)
    document = result.to_dict()
    for row in (*document["policies"], document["reference"]):
        expected = 0.6 * (0.5 + formulas.pollaczek_khinchine(0.6, 0.5, 0))
        assert holds({"mean": row["real_cost"], "ci95": row["real_ci95"]}, expected, 0.03)
    cmu = document["policies"][0]
    assert cmu["method"] == "exact" and cmu["gap"] < 1e-3 and "Under the real durations" in repr(result)
    assert cmu["today"]["real_cost"] == pytest.approx(0.6 * (1 + formulas.pollaczek_khinchine(0.6, 1, 0)), rel=0.02)


def test_over_a_horizon_real_costs_count_the_initial_jobs_and_the_last_period():
    job = {"arrival": 0, "duration": {"mean": "90min", "sd": "0s"}, "initial": 3, "cost": 2}
    (row,) = compare(ward(1, job, horizon=4, terminal_weight=5), "cmu", episodes=2).to_dict()["policies"]
    assert row["real_cost"] == pytest.approx(2 * (1.5 + 3 + 4 + (5 - 1) * 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("staff icu --max-lost 5", "--max-lost = 5.0: must be a share from 0 to under 100%, such as 5%"),
        ("staff icu --max-lost urgent=5%", "--max-lost: there is no class 'urgent'"),
        ("staff two-server --max-lost 5%", "--max-lost: no job gives up or is turned away here"),
        ("staff icu --max-wait recovering=1h", "jobs become 'recovering' only in service"),
        ("staff icu --step beds=2 --range beds=10:30:5", "the step of beds is given twice"),
        ("staff icu --step bed=2", "--step bed=2: must be RESOURCE=VALUE. Did you mean 'beds'?"),
        ("staff icu --step beds=2,nurses=1", "beds and nurses come together, so they must have the same shifts"),
        ("staff icu --step beds=2 --step beds=4", "--step is given twice for beds"),
        ("staff icu --shifts nurses=8,8,8", "nurses goes by the clock, so give times"),
        ("staff icu --shifts nurses=07:00,19:00", "the capacity of nurses changes within a shift"),
        ("staff icu --demand 15%", "--demand = '15%': must be a factor such as 1.15"),
        ("staff icu --demand recovering=2", "--demand: no job arrives as 'recovering'"),
        ("compare two-server --durations 0.01", "would take less than one period"),
        ("staff icu --max-wait 1h --max-wait 2h", "--max-wait is given twice, as '1h' and '2h'"),
        ("compare icu --demand elective=2 --demand elective=3", "--demand is given twice for 'elective'"),
    ],
)
def test_a_wrong_option_is_named(qbench, arguments, message):
    assert message in qbench.error(*arguments.split())


def test_an_option_that_is_overridden_is_warned_of(qbench):
    result = qbench("compare", "two-server", "--policy", "cmu", "--seed", 1, "--seed=2", "--json")
    assert "--seed is given twice, as '1' and '2'. It takes one value, so only '2' is used." in result.stderr


def test_the_page_leads_with_the_losses_by_class_in_the_wards_own_terms(qbench, monkeypatch):
    monkeypatch.setattr(budgets, "MINOR_PLAN_SECONDS", 0.01)
    result = staff(named("icu"), ranges={"beds": (20, 20), "nurses": (13, 14)}, policy="fcfs", episodes=100)
    result.report("page.html")
    page = Path("page.html").read_text(encoding="utf-8")
    lead = page[: page.index("Who is lost")]
    assert "20 beds, 14 nurses (07:00–15:00), 14 (15:00–23:00) and 13 (23:00–07:00)" in lead
    assert "% of emergency are lost and" in lead and "% of elective are turned away" in lead


def test_a_ward_without_arrivals_loses_nobody():
    scenario = ward(3, {"arrival": "0/day", "duration": "1d", "patience": "0s"})
    assert today(scenario)["abandonment"]["mean"] == 0


def test_a_closed_shift_stays_closed_in_the_curve_and_a_daily_scenario_names_no_weekday():
    job = {"arrival": {"08:00": "60/h", "12:00": "20/h", "18:00": 0}, "duration": "5min", "patience": "3min"}
    scenario = ward({"08:00": 4, "18:00": 0}, job, period="7min")
    document = staff(scenario, ranges=(0, 5), episodes=20).to_dict()
    assert [row["capacity"]["servers"] for row in document["curves"]["servers"]] == [[n, 0] for n in range(1, 6)]
    assert all("08:00" <= worst["begins"] <= "11:00" for worst in document["current"]["worst_hours"])
    assert document["current"]["worst_hours"] and document["bottleneck"]["when"] == "08:00–18:00"


def test_a_policy_that_never_preempts_pays_overtime_even_where_it_could():
    job = {"arrival": {"08:00": "0.3/h", "18:00": 0}, "duration": "2d", "patience": "0s"}
    scenario = ward({"07:00": 9, "19:00": 0}, job, preemptive=True)
    result = staff(scenario, ranges=(0, 9, 9), price=0.01, overtime=0, episodes=20)
    assert result.to_dict()["current"]["overtime"]["servers"] > 168 * 2
    assert "The plan relies on overtime" in repr(result) and "write preemptive = false" in repr(result).splitlines()[-1]


def test_a_comparison_leads_with_free_losses_and_an_empty_start():
    scenario = ward(2, {"arrival": "1/day", "duration": "2d", "patience": "0s"}, period="1d")
    free, empty, *_ = conclusion(compare(scenario, "cmu", episodes=20))
    assert free.startswith("Losing a job of 'c0' costs nothing") and "first 7 d of a system that starts empty" in empty
    priced = scenario.replace(abandonment_cost=[9], initial=[1])
    assert conclusion(compare(priced, "cmu", episodes=20))[0].startswith("Under the real durations")


def test_an_overload_in_a_later_stage_is_seen_without_simulating():
    scenario = ward(10, {"arrival": "2/day", "duration": "1d", "then": {"c1": 1}}, {"arrival": 0, "duration": "5d"})
    assert staff(scenario, policy="fcfs", ranges=(10, 10)).current.outcome.verdict.periods == 0
