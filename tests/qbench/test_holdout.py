"""A replay's differences, its search on earlier jobs, and its verdict."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from logs import cluster_log, ward_log
from samples import HOSTILE

import qbench
import qenv
from baselines.tuning.by_replay import Found
from qbench.studies.replay.blocks import block_mean, blocks_of
from qenv.events.jobs import Jobs, Schedule

LOG = cluster_log()
LOG["cpus"] = LOG["cpus"].clip(upper=12)


def rows(result):
    return {row["policy"]: row for row in result.to_dict()["policies"]}


@pytest.fixture(scope="module")
def fit():
    return qbench.fit(LOG, "5min", servers=32, max_classes=3)


@pytest.fixture(scope="module")
def tuned(fit):
    return qbench.replay(LOG, fit, "tuned", holdout=0.4)


@pytest.mark.slow
def test_the_search_beats_easy_on_later_jobs_and_its_name_gives_the_same_rule(fit, tuned):
    found, verdict = rows(tuned), tuned.to_dict()["verdict"]
    assert found["tuned"]["mean_wait_seconds"] < 0.8 * found["easy"]["mean_wait_seconds"]
    assert found["tuned"]["max_wait_seconds"] <= 2 * found["easy"]["max_wait_seconds"]
    assert verdict["adopt"] == found["tuned"]["tuned"] and "wait longer" in str(tuned).splitlines()[-1]
    again = qbench.replay(LOG.iloc[1800:], fit, verdict["adopt"])
    assert (
        again.records()["wait_seconds"].tolist() == tuned.records().query("policy == 'tuned'")["wait_seconds"].tolist()
    )


def test_nothing_from_the_later_jobs_reaches_the_search_even_through_the_fit(monkeypatch):
    from qbench.studies.replay import search

    seen, other = [], LOG.copy()
    other.loc[1800:, ["run_s", "limit_s"]] *= 7
    other.loc[1800:, "cpus"] = other["cpus"].replace({12: 16, 3: 4})
    monkeypatch.setattr(search, "best_by_replay", lambda *given: seen.append(given) or Found(None, 0))
    for log in (LOG, other):
        qbench.replay(log, qbench.fit(log, "5min", servers=32, max_classes=3), "tuned", holdout=0.4)
    (first, jobs, _, baseline, *_), (second, *same) = seen
    assert len(jobs.kind) == 1800 and (first.needs, [c.service for c in first.classes]) == (
        second.needs,
        [c.service for c in second.classes],
    )
    np.testing.assert_equal((tuple(jobs), tuple(baseline(jobs))), (tuple(same[0]), tuple(same[2](jobs))))


@pytest.mark.slow
@pytest.mark.parametrize(("servers", "why"), [(9, "Nothing is clearly better than fcfs"), (99, "No job has to wait")])
def test_where_no_policy_helps_it_says_so(servers, why):
    log = ward_log(2000)
    result = qbench.replay(log, qbench.fit(log, "30min", servers=servers), "tuned", holdout=0.4)
    assert result.to_dict()["verdict"]["adopt"] is None and why in str(result)


def test_a_saving_with_too_long_a_wait_or_on_too_short_a_log_is_not_advised(fit):
    def verdict(log, **options):
        return qbench.replay(log, fit, ["fcfs", "backfill:time=1"], **options).to_dict()["verdict"]

    assert verdict(LOG, wait_limit="none")["adopt"] == "backfill:time=1"
    assert "passes the limit of 10 min" in verdict(LOG, wait_limit="10min")["text"]
    assert "too short" in verdict(LOG.iloc[:39], wait_limit="none")["text"]


def test_the_graded_rule_takes_nothing_from_a_fit_to_the_later_jobs(monkeypatch):
    from qbench.studies.replay import search

    monkeypatch.setattr(search, "best_by_replay", lambda *given: Found("cmu", 1))
    log = LOG.assign(cpus=LOG["cpus"].clip(upper=4))
    log.loc[1800:, "run_s"] *= np.where(log["cpus"][1800:] == 1, 6, 0.5)
    fits = [qbench.fit(part, "1min", servers=18) for part in (log, log[:1800])]
    whole, earlier = (rows(qbench.replay(log, fit, ["tuned", "cmu"], holdout=0.4)) for fit in fits)
    assert whole["tuned"]["mean_wait_seconds"] == earlier["tuned"]["mean_wait_seconds"]
    assert whole["cmu"]["mean_wait_seconds"] != earlier["cmu"]["mean_wait_seconds"]


def light_log(seed):
    rng = np.random.default_rng(seed)
    cpus = rng.choice([1, 2, 4, 8, 16, 32], 6000, p=[0.35, 0.2, 0.2, 0.15, 0.08, 0.02])
    run, submit = rng.lognormal(6.5, 1.2, 6000).round(), rng.exponential(450, 6000).cumsum().round()
    limit = (run * rng.uniform(1, 5, 6000)).round() + 60
    return pd.DataFrame({"submit_s": submit, "run_s": run, "limit_s": limit, "cpus": cpus})


def test_a_saving_in_every_block_is_clear_although_one_block_dwarfs_the_rest():
    log = light_log(1)
    result = qbench.replay(log, qbench.fit(log, "5min", servers=32), "easy", holdout=0.4, baseline="fcfs")
    assert result.to_dict()["verdict"]["adopt"] == "easy"


@pytest.mark.slow
def test_one_calm_stretch_does_not_cost_the_search_a_standard_rule_that_keeps_the_limit():
    log = light_log(3)
    fit = qbench.fit(log, "5min", servers=32, max_classes=1)
    found = rows(qbench.replay(log, fit, ["tuned", "easy"], holdout=0.4, baseline="fcfs"))
    assert found["tuned"]["mean_wait_seconds"] < 1.1 * found["easy"]["mean_wait_seconds"]


def test_a_fixed_policy_is_advised_where_the_search_found_nothing_and_a_broken_limit_is_told(monkeypatch):
    from qbench.studies.replay import search

    monkeypatch.setattr(search, "best_by_replay", lambda *given: Found(None, 9, longest=7200, limit=3600))
    log = light_log(1)
    result = qbench.replay(log, qbench.fit(log, "5min", servers=32), ["tuned", "easy"], holdout=0.4, baseline="fcfs")
    assert result.to_dict()["verdict"]["adopt"] == "easy" and "no rule kept the limit of 1 h" in result.caveat


def test_an_overload_is_the_main_caveat(fit):
    assert "no policy can keep up" in qbench.replay(LOG.assign(run_s=2 * LOG["run_s"]), fit, "fcfs").caveat


def test_without_a_holdout_the_search_is_called_flattered(fit, briefly):
    result = qbench.replay(LOG.iloc[:300], fit, "tuned")
    assert result.to_dict()["verdict"]["adopt"] is None and "--holdout 0.4" in result.caveat


def test_intervals_from_blocks_cover_the_mean_wait_of_a_queue():
    covered = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        gaps, duration = rng.exponential(1 / 0.7, 20_000), rng.exponential(1, 20_000)
        walk = np.append(0, (duration[:-1] - gaps[1:]).cumsum())
        wait = walk - np.minimum.accumulate(walk)  # Lindley's recursion
        jobs = Jobs(gaps.cumsum(), duration, np.zeros(20_000, int), None)
        found = block_mean(wait, blocks_of(jobs, Schedule(None, None, wait, None, None)))
        covered += abs(found.mean - 0.7 / 0.3) < found.ci95 < 0.8
    assert covered >= 88


def test_easy_gives_the_logged_waits_of_a_backfilled_log(qbench):
    Path("log.csv").write_text(
        "submit_s,start_s,run_s,limit_s,cpus\n0,0,100,100,3\n1,100,50,60,4\n2,150,5,200,1\n3,3,40,90,1\n"
    )
    qbench("fit", "log.csv", "--period", "1s", "--servers", 4, "--out", "s.toml")
    command = ("replay", "log.csv", "--scenario", "s.toml", "--policy")
    result = qbench.json(*command, "easy")
    (row,) = result["policies"]
    assert (row["mean_wait_seconds"], row["max_wait_seconds"]) == ((99 + 148) / 4, 148) and not result["warnings"]
    assert row["bounded_slowdown"] == pytest.approx((1 + 149 / 50 + 153 / 10 + 1) / 4)
    assert "No replay comes near the logged mean wait" in qbench(*command, "first-fit").stdout
    assert "easy comes nearer" in qbench(*command, "easy", "--baseline", "first-fit").stdout
    assert "has no requested times" in qbench(*command, "easy", "--estimate", "none").stdout


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"holdout": 40}, "must be a share"),
        ({"holdout": 0.9}, "leaves no job on one side"),
        ({"wait_limit": "2"}, "a multiple of the baseline's"),
        ({"baseline": "tuned"}, "name a fixed policy"),
    ],
)
def test_a_wrong_option_is_named(fit, options, cause):
    with pytest.raises(qenv.InputError, match=cause):
        qbench.replay(LOG.iloc[:5], fit, "easy", **options)


@pytest.mark.slow
def test_the_page_opens_with_the_verdict_and_shows_dates_and_weekdays(tuned, tmp_path):
    tuned.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.index("Adopt the tuned rule") < page.index("Main caveat") < page.index("<table") and "Jan" in page
    assert ">Wed<" in page and "chance of being full" in page


def test_names_stay_text_on_the_pages_of_a_log(tmp_path, briefly):
    log = ward_log(400).assign(acuity=np.resize(["<script>alert(1)</script>", HOSTILE[1]], 400))
    fit = qbench.fit(log, "1h", servers=8)
    qbench.replay(log, fit).report(tmp_path / "a.html")
    qbench.staff(fit, log=log, within=f"{fit.scenario.names[0]}=4h=90%").report(tmp_path / "b.html")
    for name in ("a.html", "b.html"):
        assert "<script" not in (tmp_path / name).read_text(encoding="utf-8")


def test_compare_and_staff_repeat_the_fits_warnings_and_point_to_the_log(tmp_path):
    fit = qbench.fit(
        pd.concat([LOG[:500]] * 5), "10min", servers=200, max_classes=2, horizon=5, out=tmp_path / "s.toml"
    )
    studies = {
        "qbench replay": qbench.compare(tmp_path / "s.toml", "cmu", exact=False, episodes=2),
        "--log LOG": qbench.staff(
            tmp_path / "s.toml", ranges=(200, 200), policy="cmu", within_horizon=True, episodes=2
        ),
    }
    for pointer, study in studies.items():
        assert fit.warnings and all(f"From the fit: {warning}" in study.warnings for warning in fit.warnings)
        assert pointer in study.warnings[-1]
