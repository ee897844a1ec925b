from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import HOSTILE

import qenv

HOUR = 3600


def fit(qbench, *options, period="1h", **columns):
    pd.DataFrame(columns).to_csv("log.csv", index=False)
    result = qbench.json("fit", "log.csv", "--period", period, "--servers", 64, "--out", "s.toml", *options)
    return result, qenv.load_scenario("s.toml")


def steady(count=4000, seed=0):
    rng = np.random.default_rng(seed)
    return rng, np.sort(rng.uniform(0, count * HOUR / 2, count)).round()


KNOWN = {
    "daily": (np.tile(np.repeat([0.2, 1.0, 0.5], 8), 7), 0.25, 4),
    "weekly": (np.repeat([0.6] * 5 + [0.1] * 2, 24), 0.1, 2),
    "flat": (np.full(168, 0.3), 0.02, 0.5),
}


def fit_known(qbench):
    rng, hours = np.random.default_rng(0), np.arange(24 * 700)
    parts = []
    for name, (rates, service, need) in KNOWN.items():
        start = np.repeat(hours, rng.poisson(rates[hours % 168])) * HOUR
        parts.append(
            pd.DataFrame(
                {
                    "start_s": start,
                    "end_s": start + rng.geometric(service, len(start)) * HOUR,
                    "class": name,
                    "need": need,
                }
            )
        )
    return fit(qbench, "--cost", "DAILY=3", **pd.concat(parts))


def test_a_log_from_a_known_scenario_gives_its_parameters_back(qbench):
    result, scenario = fit_known(qbench)
    assert [job["cycle"] for job in result["classes"]] == ["daily", "weekly", "constant"] and result["warnings"] == []
    for job, (rates, service, need) in zip(scenario.classes, KNOWN.values(), strict=True):
        assert np.resize(job.arrival, 168) == pytest.approx(rates, abs=0.13)
        assert (job.service, job.need, job.cost) == (
            pytest.approx(service, rel=0.05),
            need,
            3 if job.name == "daily" else 1,
        )
    assert Path("s.fit.png").exists() and qbench.json("stability", "s.toml")["stable"]


@pytest.mark.slow
def test_a_fitted_week_that_is_too_large_to_solve_is_compared_with_the_fluid_bound(qbench):
    fit_known(qbench)
    assert qbench.json("compare", "s.toml", "--episodes", 20)["reference"]["kind"] == "fluid-bound"


def test_unfinished_jobs_are_censored_and_zero_length_ones_count(qbench):
    result, scenario = fit(qbench, start_s=[0, 0, 0, 4 * HOUR], end_s=[0, 10 * HOUR, None, None])
    assert [(job["jobs"], job["mean_duration_seconds"]) for job in result["classes"]] == [(4, 5 * HOUR)]
    assert scenario.classes[0].service == pytest.approx(2 / (10 + 10 + 6), rel=1e-5)
    assert any("censored" in warning for warning in result["warnings"])


def test_fitting_again_keeps_an_edited_scenario(qbench):
    Path("s.toml").write_text("# my edits")
    fit(qbench, start_s=[0, 5], end_s=[9, 9])
    assert Path("s.toml.bak").read_text() == "# my edits"


def test_many_needs_are_grouped_and_the_load_is_kept(qbench):
    rng, start = steady()
    need = rng.integers(1, 65, len(start))
    result, scenario = fit(qbench, start_s=start, duration_s=3 * HOUR, gpus=need)
    assert (
        scenario.names == ("33-64", "17-32", "9-16", "5-8", "3-4", "2", "1") and "powers of 2" in result["choices"][0]
    )
    assert sum(job["jobs"] * job["need"] for job in result["classes"]) == pytest.approx(need.sum(), rel=0.02)


@pytest.mark.parametrize("flaw", ["far from geometric", "bursty", "trend", "Too few", "too coarse"])
def test_each_flaw_gets_its_warning(qbench, flaw):
    rng, start = steady(20 if flaw == "Too few" else 4000)
    duration = rng.exponential(HOUR / 3 if flaw == "too coarse" else 9 * HOUR, len(start))
    if flaw == "far from geometric":
        duration = rng.lognormal(9, 1.5, len(start))
    start = {"bursty": np.repeat(start[::10], 10), "trend": np.sqrt(start * start[-1])}.get(flaw, start)
    assert any(flaw in warning for warning in fit(qbench, start_s=start, duration_s=duration)[0]["warnings"])
    assert "# Warning" in Path("s.toml").read_text()


def test_any_class_name_survives_the_scenario_file_and_stays_text_in_exports(qbench):
    names = [*HOSTILE, 'a "b"\\ # c']
    _, scenario = fit(qbench, start_s=range(6), duration_s=9, acuity=names)
    assert sorted(scenario.names) == sorted(names)
    qbench("replay", "log.csv", "--scenario", "s.toml", "--policy", "fcfs", "--out", "jobs.csv", "--report", "r.html")
    assert "'=SUM(A1)" in pd.read_csv("jobs.csv")["class"].tolist()
    assert "<script" not in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--period 1h --out s.toml", "--servers"),
        ("--period 1h --out s.toml --servers 1", "at least that"),
        ("--period 60 --out s.toml --servers 4", "--period"),
        ("--period 1h --out log.csv --servers 4", "also an input"),
        ("--period 1h --out s.toml --servers 4 --cost big=2", "no class 'big'"),
        ("--period 1h --out s.toml --servers 4 --need gpu", "Did you mean 'gpus'"),
    ],
)
def test_wrong_options_are_named(qbench, options, cause):
    Path("log.csv").write_text("start_s,end_s,gpus\n0,5,2\n")
    assert cause in qbench.error("fit", "log.csv", *options.split())
