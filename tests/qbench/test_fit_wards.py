"""Logs with several resources, stays in stages, and jobs that were turned away."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from logs import gpu_log, referral_log, staged_log

import qenv
from qbench import fit, read_log
from qbench.api.read_log import log_of
from qbench.logs.classes import match_classes

HOUR = 3600
WARD = {"servers": {"beds": 40, "nurses": 30}, "need": {"beds": 1}, "id": "stay_id"}
CLUSTER = {"gpu": 48, "cpu": 384}


def table(text):
    header, *rows = (line.split(",") for line in text.split())
    return pd.DataFrame(rows, columns=header)


def tres(log, name):
    return log["AllocTRES"].str.extract(rf"{name}=(\d+)")[0].astype(float).fillna(0)


def matched(source, scenario, **options):
    log = log_of(source, options, scenario.log, resources=list(scenario.capacities))
    match_classes(log, scenario)
    return log.jobs.sort_index()


def test_stages_become_then_and_only_the_first_is_an_arrival(qbench):
    rows = staged_log()
    rows.sample(frac=1, random_state=0).to_csv("log.csv", index=False)
    options = "--period 1h --id stay_id --servers beds=40 --servers nurses=30 --need beds=1 --out s.toml"
    result = qbench.json("fit", "log.csv", *options.split())
    hours = (rows["end"] - rows["start"]).dt.total_seconds() / HOUR
    span = np.ptp(rows["start"][rows["acuity"] == "high"]).total_seconds() / HOUR
    assert (result["stays"], result["stages"]) == (1000, len(rows))
    in_use = [each["mean_in_use"] for each in result["resources"]]
    assert in_use == pytest.approx([hours.sum() / span, hours @ rows["nurses"] / span], rel=1e-3)
    scenario = qenv.load_scenario("s.toml")
    high, low = scenario.classes
    assert scenario.needs == ((1, 1), (1, 0.5)) and (low.arrival, low.then) == (0, {})
    assert high.then == pytest.approx({"low": len(rows) / 1000 - 1}) and high.arrival == pytest.approx(
        1000 / span, 1e-3
    )
    for job in scenario.classes:
        own, drawn = hours[rows["acuity"] == job.name], job.duration.quantile((np.arange(10**5) + 0.5) / 10**5) / HOUR
        assert (drawn.mean(), drawn.std()) == pytest.approx((own.mean(), own.std()), rel=0.02)
    jobs = matched("log.csv", scenario)
    assert jobs["stage"].tolist() == jobs["kind"].tolist() and jobs["stay"].nunique() == 1000
    assert (jobs["need:beds"] == 1).all() and (jobs["need:nurses"] == 1 - jobs["stage"] / 2).all()


def test_a_stage_is_a_run_of_rows_with_one_class_and_need():
    rows = """id,arrival_h,start_h,end_h,class,nurses a,0,1,3,x,1 a,0,3,4,x,1 a,0,4,6,x,0.5 a,0,6,9,y,0.5 a,0,9,10,x,1
        b,2,2,5,x,1 c,5,5,6,y,1 c,5,5,6,x,1"""
    log = read_log(table(rows), id="id")
    found = log.to_frame().set_index("row")
    assert found["stage"].to_dict() == {1: 0, 6: 0, 3: 1, 7: 0, 4: 2, 5: 3} and "row 8" in " ".join(log.warnings)
    times = found.loc[[1, 3, 4, 5], ["arrival_seconds", "wait_seconds", "duration_seconds"]] / HOUR
    assert times.to_numpy().tolist() == [[0, 1, 3], [4, 0, 2], [6, 0, 3], [9, 0, 1]]
    x, y = fit(log, "1h", servers=4).scenario.classes
    assert (x.duration.mean, x.then, y.then) == (3 * HOUR, {"y": 0.333333}, {"x": 0.5})
    assert read_log(table(rows), id="id", from_=HOUR, to=6 * HOUR).to_frame()["row"].tolist() == [6, 7]


def test_an_unfinished_stage_says_nothing_of_what_follows():
    rows = "id,start_h,end_h,class a,0,2,x a,2,9,y b,1,3,x c,8,,x"
    assert fit(table(rows), "1h", servers=4, id="id").scenario.classes[0].then == {"y": 0.5}


def test_overlapping_stages_are_refused_by_row():
    rows = table("id,start_h,end_h,class a,0,2,x b,0,5,x a,2,4,y b,3,8,y")
    with pytest.raises(qenv.InputError, match="Row 4 starts 2 h before row 2 ends"):
        read_log(rows, id="id")
    assert read_log(rows, id="id", job_class="none").to_frame()["duration_seconds"].tolist() == [4 * HOUR, 8 * HOUR]


def test_a_loss_is_priced_by_the_whole_stay():
    high, low = fit(staged_log(200), "1h", **WARD, patience="4h", cost={"high": 3}).scenario.classes
    stay = (3 * high.duration.mean + high.then["low"] * low.duration.mean) / HOUR
    assert (high.patience, low.patience) == (4 * HOUR, None) and high.abandonment_cost == pytest.approx(2 * stay, 1e-4)


def test_the_diverted_are_demand_and_the_hint_fits_them(qbench):
    rows = referral_log()
    rows.to_csv("log.csv", index=False)
    command = ("fit", "log.csv", "--period", "1d", "--servers", 20, "--out", "s.toml")
    (hint,) = re.findall(r"--abandoned .* 0s", " ".join(read_log("log.csv").warnings))
    assert "--patience 0s" in qbench.error(*command, "--abandoned", "outcome=diverted")
    lost = (rows["outcome"] == "diverted").mean()
    assert f"({lost:.1%})" in qbench(*command, *shlex.split(hint)).stdout and lost > 0.05
    (job,) = qenv.load_scenario("s.toml").classes
    assert (job.patience, job.abandonment) == (0, 1) and job.arrival == pytest.approx(4, rel=0.04)
    waiting = fit(rows, "1h", servers=20, abandoned="outcome=diverted", patience="2h")
    assert waiting.scenario.classes[0].patience == 2 * HOUR and waiting.to_dict()["share_lost"] == pytest.approx(lost)


@pytest.mark.parametrize("job_class", ["acuity", "none"])
def test_the_lost_need_no_class_and_no_need(job_class):
    rows = referral_log(500, beds=10)
    served = rows["outcome"] == "admitted"
    rows["nurses"] = pd.Series(np.resize([1, 0.5], 500)).where(served)
    rows["acuity"] = rows["nurses"].map({1: "high", 0.5: "low"})
    result = fit(rows, "1h", servers=10, abandoned="outcome=diverted", patience="0s", job_class=job_class)
    assert result.to_frame()["arrivals"].sum() == 500 and result.scenario.needs == ((1,), (0.5,))
    jobs = matched(rows, result.scenario)
    assert jobs["abandoned"].tolist() == jobs["need"].isna().tolist() == (~served).tolist()
    assert jobs["kind"][jobs["abandoned"]].mean() == pytest.approx(0.5, abs=0.2)


def test_a_patience_that_the_log_contradicts_is_pointed_out():
    rows = table("arrival_h,start_h,end_h,fate 0,1,3,ok 1,2,4,ok 2,,6,left")
    warnings = str(fit(rows, "1h", servers=2, abandoned="fate=left", patience="0s"))
    assert "log's own: 6 h" in warnings and "nobody waits" in warnings


def test_needs_come_from_the_tres_and_each_job_finds_its_class_again(tmp_path):
    rows = gpu_log()
    for most in (16, 3, 2):
        result = fit(read_log(rows), "1h", servers=CLUSTER | {"mem": 2000}, max_classes=most, out=tmp_path / "s.toml")
        jobs = matched(rows, qenv.load_scenario(tmp_path / "s.toml"))
        assert all(jobs[f"need:{name}"].tolist() == tres(rows, name).tolist() for name in ("gpu", "cpu", "mem"))
        assert np.bincount(jobs["kind"]).tolist() == result.to_frame()["jobs"].tolist()
        assert len(result.scenario.classes) <= most and qenv.load_scenario(tmp_path / "s.toml") == result.scenario


def test_a_scenario_written_by_hand_finds_its_needs_by_name():
    classes = [
        {"name": name, "need": need, "arrival": 1, "service": 0.5, "cost": 1}
        for name, need in {"small": {"GPUs": 1, "cores": 4, "racks": 1}, "big": {"GPUs": 8, "cores": 64}}.items()
    ]
    scenario = qenv.load_scenario({"servers": {"GPUs": 8, "cores": 64, "racks": 9}, "horizon": 9, "classes": classes})
    jobs = matched(table("start_s,end_s,num_gpu,cpu_request,x 0,5,1,6,2 1,5,4,64,2 2,5,,2,3"), scenario)
    assert jobs.filter(regex="need|kind").to_dict("list") == {
        "need:GPUs": [1, 4, 0],
        "need:cores": [6, 64, 2],
        "kind": [0, 1, 0],
    }


def test_a_need_given_again_leaves_the_others_as_remembered():
    rows = staged_log(50).assign(other=2)
    jobs = matched(rows, fit(rows, "1h", **WARD).scenario, need="nurses=other")
    assert set(jobs["need:beds"]) == {1} and set(jobs["need:nurses"]) == {2}


@pytest.mark.parametrize("given", [{"low": "1/2"}, {"low:nurses": "1/2"}, {"low": {"nurses": 0.5}}])
def test_a_need_that_the_log_lacks_can_be_given_by_class(given):
    rows = staged_log(50).drop(columns="nurses")
    assert fit(rows, "1h", **WARD, class_need=given).scenario.needs == ((1, 1), (1, 0.5))


def test_a_resource_that_binds_unseen_is_named_with_options_that_work(qbench):
    gpu_log().to_csv("log.txt", sep="|", index=False)
    (warning,) = [text for text in read_log("log.txt", need="gpu").warnings if "not counted" in text]
    options = re.search(r"fit with (.*?)\. ", warning)[1].split()
    assert "'cpu'" in warning and "cpu=" in options[-1]
    result = qbench.json(
        "fit", "log.txt", "--period", "1h", "--out", "s.toml", "--need", "gpu", *options[:2], "--servers", "cpu=384"
    )
    assert [each["name"] for each in result["resources"]] == ["gpu", "cpu"] and "not counted" not in str(result)
    assert "not counted" not in str(read_log(gpu_log(gpus=28, cpus=9999), need="gpu"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--servers 4 --servers gpu=5", "each must name its resource"),
        ("--servers gpu=4 --servers GPU=5", "twice for 'GPU'"),
        ("--servers gpu=4,cpu=x", "--servers cpu = 'x'"),
        ("--servers gpu=4 --servers cpu=2", "some jobs need 8 cpu"),
        ("--servers gpu=4 --servers beds=2", "--need beds=1"),
        ("--servers beds=2", "--need beds=1"),
        ("--servers 9 --need gpus --need cpus", "RESOURCE=COLUMN"),
        ("--servers 9 --need gpu=gpus --need cpu=cpus", "--servers gpu=N --servers cpu=N"),
        ("--servers gpu=4 --need gpu=gpus --need gpu=1", "twice for 'gpu'"),
        ("--servers gpu=4 --need tpu=1", "no resource 'tpu'"),
        ("--servers gpu=4 --need gpu=", "RESOURCE=NUMBER"),
        ("--servers gpu=4,cpu=8 --class-need all=1", "all:cpu=1"),
        ("--servers 4 --patience 2", "with its unit"),
        ("--servers 4 --patience big=2h", "no class 'big'"),
    ],
)
def test_wrong_resources_are_named(qbench, options, cause):
    Path("log.csv").write_text("start_s,end_s,gpus,cpus\n0,5,2,8\n")
    assert cause in qbench.error("fit", "log.csv", "--period", "1h", "--out", "s.toml", *options.split())
