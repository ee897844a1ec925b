"""The studies from Python: the same answers as the commands, as data."""

import dataclasses
import html
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import HOSTILE, REFERENCE, named, one_class, stays

import baselines
import qbench as api
import qenv

COSTS = REFERENCE["two-server"]


@pytest.fixture
def ward(qbench):
    """The files stays.csv and ward.toml."""
    stays().to_csv("stays.csv", index=False)
    return api.fit("stays.csv", "1h", servers=3, horizon=24, out="ward.toml")


def test_compare_gives_what_its_command_prints(qbench):
    result = api.compare("two-server", ["cmu", "random"], episodes=30, seed=4)
    command = ["compare", "two-server", "--policy", "cmu", "--policy", "random", "--episodes", 30, "--seed", 4]
    assert result.to_dict() == qbench.json(*command) and f"{result!r}\n" == qbench(*command).stdout


def test_a_comparisons_frame_has_a_row_for_each_label_in_the_order_given():
    frame = api.compare(named("two-server"), {"worse": "cmu", "better": "idle-avoid"}).to_frame()
    assert frame.to_dict("list") == {
        "policy": ["worse", "better"],
        "cost": pytest.approx([COSTS["cmu"], COSTS["idle-avoid"]]),
        "ci95": [0, 0],
        "gap": pytest.approx([COSTS[rule] / COSTS["optimal"] - 1 for rule in ("cmu", "idle-avoid")]),
        "method": ["exact", "exact"],
    }


def test_fit_gives_what_its_command_prints_and_writes_only_when_asked(qbench):
    stays().to_csv("stays.csv", index=False)
    result = api.fit("stays.csv", "1h", servers=3, cost={"high": 3}, class_need={"low": "1/2"})
    assert os.listdir() == ["stays.csv"]
    options = ["--period", "1h", "--servers", 3, "--cost", "high=3", "--class-need", "low=1/2", "--out", "w.toml"]
    assert result.to_dict() | {"out": "w.toml", "plot": "w.fit.png"} == qbench.json("fit", "stays.csv", *options)
    assert result.scenario == qenv.load_scenario("w.toml")
    assert result.to_frame().set_index("class")["jobs"].to_dict() == stays()["Acuity"].value_counts().to_dict()


def test_replay_gives_what_its_command_prints(qbench, ward):
    result = api.replay("stays.csv", ward, ["fcfs", "cmu"], seed=2)
    options = ["--scenario", "ward.toml", "--policy", "fcfs", "--policy", "cmu", "--seed", 2]
    assert result.to_dict() == qbench.json("replay", "stays.csv", *options)


def test_with_room_for_all_a_replays_frames_hold_the_logged_hours(ward):
    log = stays()
    hours = ((log["Discharged"] - log["Arrived"]) / pd.Timedelta("1h")).groupby(log["Acuity"]).sum()
    result = api.replay(log, ward.scenario.replace(servers=100), "fcfs")
    assert result.to_frame(by_class=True).set_index("class")["cost"].to_dict() == pytest.approx(hours.to_dict())
    assert result.to_frame()[["policy", "cost", "mean_wait_seconds"]].to_numpy().tolist() == [
        ["fcfs", pytest.approx(hours.sum()), 0]
    ]
    assert result.records()["class"].tolist() == log["Acuity"].tolist()


def test_staff_gives_what_its_command_prints(qbench):
    result = api.staff("two-server", price=0.5, max_wait={"small": 2}, ranges=(2, 5), policy="cmu", episodes=200)
    options = ["--price", 0.5, "--max-wait", "small=2", "--range", "2:5", "--policy", "cmu", "--episodes", 200]
    assert result.to_dict() == qbench.json("staff", "two-server", *options)
    frame = result.to_frame()
    assert frame["capacity"].tolist() == [2, 3, 4, 5] and frame["price"].tolist() == [50, 75, 100, 125]
    (today,) = frame[frame["current"]].itertuples()
    assert today.cost == pytest.approx(COSTS["cmu"], abs=2 * today.cost_ci95)
    assert result.to_frame(by_class=True)["class"].tolist() == ["big", "small"] * 4


def test_sweep_gives_what_its_command_prints(qbench):
    Path("plan.toml").write_text('scenarios = ["two-server"]\npolicies = ["cmu"]\nseeds = 2')
    result = api.sweep({"scenarios": ["two-server"], "policies": ["cmu"], "seeds": 2}, "out")
    assert result.to_frame()["cost"].tolist() == pytest.approx([COSTS["cmu"]] * 2)
    assert result.to_dict() | {"computed": 0, "reused": 2} == qbench.json("sweep", "plan.toml", "--out", "out")


def zoned(log, zone):
    return log.assign(**{column: log[column].dt.tz_localize(zone) for column in ("Arrived", "Discharged")})


FORMS = {
    "datetimes": lambda log: log,
    "whole seconds": lambda log: log.astype({"Arrived": "datetime64[s]", "Discharged": "datetime64[s]"}),
    "text": lambda log: log.astype(str),
    "objects": lambda log: log.astype(object),
    "arrow": lambda log: log.convert_dtypes(dtype_backend="pyarrow"),
    "a zone": lambda log: zoned(log, "Asia/Kolkata"),
    "timedeltas": lambda log: log.assign(LOS=log["Discharged"] - log["Arrived"]).drop(columns="Discharged"),
    "categoricals": lambda log: log.assign(Acuity=pd.Categorical(log["Acuity"], ["unused", "low", "high"])),
    "categorical times": lambda log: log.astype("category"),
    "an index": lambda log: log.set_index("Arrived"),
    "two indexes": lambda log: log.set_index(["Acuity", "Arrived"]),
    "a repeated index": lambda log: log.set_axis([7] * len(log)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_dataframe_is_read_in_any_form_and_left_as_it_was(form):
    log = stays(40)
    given = FORMS[form](log)
    before, read = given.copy(deep=True), api.read_log(given).to_frame()
    pd.testing.assert_frame_equal(given, before)
    assert read["class"].tolist() == log["Acuity"].tolist() and read["arrival"].tolist() == log["Arrived"].tolist()
    assert read["duration_seconds"].tolist() == (log["Discharged"] - log["Arrived"]).dt.total_seconds().tolist()


@pytest.mark.parametrize("zone", ["Europe/Stockholm", "UTC"])
def test_a_stay_across_a_change_of_clocks_or_zones_keeps_its_true_length(zone):
    arrived = pd.date_range("2025-03-29 22:00", periods=8, freq="h", tz="Europe/Stockholm")
    log = api.read_log(pd.DataFrame({"Arrived": arrived, "Discharged": arrived.tz_convert(zone) + pd.Timedelta("3h")}))
    assert log.to_frame()["duration_seconds"].tolist() == [3 * 3600] * 8


def test_a_missing_end_is_a_stay_that_has_not_finished():
    log = stays(40)
    log.loc[39, "Discharged"] = pd.NaT
    assert api.read_log(log).to_frame()["censored"].tolist() == [False] * 39 + [True]


def test_a_log_serves_many_studies_and_none_changes_it():
    log = api.read_log(stays().assign(Nurses=[1, 1, 2, 9] * 50))
    frame, document = log.to_frame(), log.to_dict()
    first = api.fit(log, "1h", servers=12).to_dict()
    small = api.fit(stays(), "1h", servers=3)
    assert api.replay(log, small, "fcfs").to_dict()["skipped"] == {"needs more than the capacity": 50}
    edited = log.to_frame()
    edited.loc[:, "need"] = 0
    pd.testing.assert_frame_equal(log.to_frame(), frame)
    assert log.to_dict() == document and api.fit(log, "1h", servers=12).to_dict() == first and len(log) == 200


def test_every_result_is_frozen_and_shows_hostile_names_as_text(qbench):
    log = api.read_log(stays(names=HOSTILE).sort_values("Acuity").rename(columns={"Acuity": "<b>"}), job_class="<b>")
    fitted = api.fit(log, "1h", servers=3, horizon=5)
    policies = dict.fromkeys(HOSTILE[:4], "cmu")
    results = [
        fitted,
        api.compare(fitted, policies, exact=False, episodes=5),
        api.replay(log, fitted, policies),
        api.staff(fitted, max_wait={HOSTILE[0]: 9}, ranges=(3, 4), policy="cmu", episodes=20),
        api.sweep({"scenarios": ["two-server"], "policies": policies}, "out"),
        qenv.simulate(fitted.scenario, baselines.make_policy("cmu", fitted.scenario), 5),
    ]
    for result in (log, *results):
        page = result._repr_html_()
        assert "<table" in page and not any(raw in page for raw in ("<script", "<b>", "\x1b")), type(result)
        assert "mathjax_ignore" in page, type(result)
        assert result is log or html.escape(HOSTILE[0]) in page, type(result)
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.scenario = None
    for result in (log, *results[:-1]):
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == result.to_dict()


def test_a_simulations_frame_follows_a_queue_that_empties_one_by_one():
    scenario = one_class(horizon=3, top={"terminal_weight": 5}, initial=4, service=1, cost=2)
    assert qenv.simulate(scenario, baselines.make_policy("cmu", scenario), 2).to_frame().to_dict("list") == {
        "period": [0, 1, 2],
        "class": ["only"] * 3,
        "jobs": [4, 3, 2],
        "served": [1, 1, 1],
        "waiting": [3, 2, 1],
        "abandoned": [0, 0, 0],
        "cost": [6, 4, 10],
    }


def test_a_simulations_frame_adds_up_to_its_cost_with_abandonment():
    scenario = named("extended/abandonment")
    run = qenv.simulate(scenario, baselines.make_policy("cmu", scenario), 50)
    frame = run.to_frame()
    assert frame["abandoned"].sum() > 0 and frame["cost"].sum() == pytest.approx(np.mean(run.costs))
    assert tuple(frame["class"][:2]) == scenario.names


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: api.compare("two-server", []), "at least one policy"),
        (lambda: api.compare("two-server", "cmv"), "Did you mean 'cmu'"),
        (lambda: api.compare("two-server", episodes=1), "episodes = 1"),
        (lambda: api.compare("two-server", seed=-1), "seed = -1"),
        (lambda: api.read_log("absent.csv"), "absent.csv: No such file"),
        (lambda: api.read_log([1, 2]), "must be a path, a DataFrame"),
        (lambda: api.read_log(stays(), arival="Arrived"), "Did you mean 'arrival'"),
        (lambda: api.read_log(stays()[:0]), "no "),
        (lambda: api.fit(api.read_log(stays()), "1h", servers=3, job_class="none"), "read already"),
        (lambda: api.fit(stays(), "soon", servers=3), "period"),
        (lambda: api.fit(stays(), "1h", servers=3, cost={"hihg": 2}), "Did you mean 'high'"),
        (lambda: api.replay(stays(), "two-server"), "how long a period is"),
        (lambda: api.staff("two-server", max_wait={"smal": 1}), "Did you mean 'small'"),
        (lambda: api.sweep(["two-server"], "out"), "must be a path or a dict"),
        (lambda: api.sweep({"scenarios": ["two-server"]}, "out"), "policies"),
    ],
)
def test_a_wrong_argument_is_named(qbench, call, cause):
    with pytest.raises(qenv.InputError, match=cause):
        call()
