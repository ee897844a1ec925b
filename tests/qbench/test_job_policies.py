"""The user's own job-level policies, in `replay` and `staff`."""

import shutil

import job_policies
import numpy as np
import pandas as pd
import pytest
from job_policies import Answers, Easy, FirstFit, Spy
from logs import cluster_log

import qbench
import qenv

LOG = cluster_log(600).assign(owner=lambda log: np.resize(["ann", "bo", "cy"], len(log)))
FIT = qbench.fit(LOG, "5min", servers=32, max_classes=3)
TINY = pd.DataFrame(
    {"submit_s": [0, 10, 20, 30], "run_s": [100, 50, 5, 7], "limit_s": [200, 60, 9, None], "cpus": [3, 4, 1, 1]}
).assign(owner=["zed", "amy", "zed", None])


def waits(result, policy):
    return result.records().query("policy == @policy")["wait_seconds"].tolist()


def replay_tiny(policy):
    return qbench.replay(TINY, qbench.fit(TINY, "1s", servers=4), {"mine": policy}, user="owner")


def test_first_fit_and_easy_written_against_start_equal_the_built_in_ones():
    result = qbench.replay(LOG, FIT, {"a": FirstFit(), "b": Easy, "first-fit": "first-fit", "easy": "easy"})
    assert waits(result, "a") == waits(result, "first-fit") != waits(result, "easy") == waits(result, "b")
    assert result.to_dict()["policies"][0]["predicted"]["cost"] is None and "nan" not in str(result)


def test_fractional_needs_add_up_in_a_policys_own_arithmetic():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"submit_s": rng.integers(0, 40, 400).cumsum(), "run_s": rng.integers(1, 130, 400)})
    log["gpus"] = rng.choice([0.1, 0.2, 0.3, 0.7], 400)
    result = qbench.replay(log, qbench.fit(log, "1min", servers=1), {"mine": FirstFit(), "theirs": "first-fit"})
    assert waits(result, "mine") == waits(result, "theirs")


def test_the_state_shows_the_jobs_present_and_is_given_only_when_one_fits():
    spy = Spy()
    replay_tiny(spy)
    assert [state.now for state in spy.states] == [0, 20, 30, 100]
    state = spy.states[2]
    assert isinstance(state, qenv.JobState) and (state.free.tolist(), state.capacity.tolist()) == ([1], [4])
    assert state.waiting.need.tolist() == [[4], [1]] and state.waiting.waited.tolist() == [20, 0]
    np.testing.assert_equal(state.waiting.request, [60, np.nan])
    assert state.waiting.user.tolist() == [1, -1] and state.waiting.job_class.tolist() == [0, 2]  # The biggest is first
    assert [column.tolist() for column in state.running] == [[[3]], [200], [30], [1], [0]]


def test_a_duration_changes_no_state_before_its_job_ends():
    first, second = Spy(), Spy()
    records = qbench.replay(LOG, FIT, {"mine": first}).records()
    moment = records["end_seconds"].median()
    qbench.replay(LOG.assign(run_s=LOG["run_s"] + 999 * (records["end_seconds"] > moment)), FIT, {"mine": second})
    early = sum(state.now - first.states[0].now <= moment for state in first.states)
    np.testing.assert_equal(first.states[:early], second.states[:early])
    assert early > 200 and [state.now for state in first.states] != [state.now for state in second.states]
    assert all(array.base is None for array in (*first.states[9].waiting, *first.states[9].running))


def test_changing_the_state_changes_nothing():
    def scribble(state):
        chosen = FirstFit().start(state)
        for array in (state.free, state.capacity, *state.waiting, *state.running):
            array[...] = 0
        return np.array(chosen)

    result = qbench.replay(LOG, FIT, {"mine": Answers(scribble), "first-fit": "first-fit"})
    assert waits(result, "mine") == waits(result, "first-fit")


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda state: [7], "at 0 s, start returned the position 7, and state.waiting has 0 to 0"),
        (lambda state: [-1], "the position -1"),
        (lambda state: [0, 0], "the position 0 twice"),
        (lambda state: [0.5], "the position 0.5, which is not an integer"),
        (lambda state: np.array([True]), "np.flatnonzero"),
        (lambda state: None, "must return a list of positions"),
        (lambda state: np.int64(0), "must return a list of positions"),
        (lambda state: [0], "at 20 s, the job at position 0 does not fit: it needs 4, and 1 would be free"),
        (lambda state: [], "never starts a job: 4 were left waiting"),
        (lambda state: 1 / 0, "ZeroDivisionError"),
        (lambda state: (job + None for job in [0]), "TypeError: unsupported operand"),
    ],
)
def test_a_wrong_answer_is_named(answer, cause):
    with pytest.raises(qenv.InputError, match="policy 'mine' failed") as error:
        replay_tiny(Answers(answer))
    assert cause in str(error.value)


def test_a_policy_that_leaves_some_jobs_for_ever_is_not_advised():
    small_only = Answers(lambda state: [job for job in FirstFit().start(state) if state.waiting.need[job, 0] < 32])
    result = qbench.replay(LOG, FIT, {"mine": small_only, "easy": "easy"}, wait_limit=None)
    assert result.to_dict()["verdict"]["adopt"] is None and "mine never finished" in str(result)


def test_commands_take_one_from_a_file_and_staff_agrees_with_the_built_in(qbench):
    shutil.copy(job_policies.__file__, "schedulers.py")
    LOG.to_csv("log.csv", index=False)
    qbench("fit", "log.csv", "--period", "5min", "--servers", 32, "--max-classes", 2, "--out", "s.toml")
    both = ("--policy", "schedulers.py:Easy", "--policy", "easy")
    own, built_in = qbench.json("replay", "log.csv", "--scenario", "s.toml", *both)["policies"]
    assert own["mean_wait_seconds"] == built_in["mean_wait_seconds"] > 0
    command = ("staff", "s.toml", "--log", "log.csv", "--max-wait", "10min", "--policy")
    own, built_in = (qbench.json(*command, name)["recommendation"] for name in ("schedulers.py:Easy", "easy"))
    assert own == built_in
    assert "chooses single jobs" in qbench.error("decide", "s.toml", "--jobs", "1,1", "--policy", "schedulers.py:Easy")


def test_a_job_without_a_limit_counts_as_the_longest():
    result = qbench.replay(TINY, qbench.fit(TINY, "1s", servers=4), "easy")
    assert waits(result, "easy") == [0, 90, 0, 120] and "took the longest" in str(result)


def test_the_verdict_says_who_pays():
    """In each hour, a big job finds the servers busy, and five short ones come while it waits."""
    hour = pd.DataFrame(
        {"submit_s": [0, 1, 2, 3, 4, 5, 6], "run_s": [100, 900, *[200] * 5], "cpus": [16, 32, *[1] * 5]}
    )
    log = pd.concat([hour.assign(submit_s=hour["submit_s"] + 3600 * n) for n in range(50)], ignore_index=True)
    log = log.assign(limit_s=log["run_s"], owner=np.where(log["cpus"] == 32, "big", "small"))
    result = qbench.replay(
        log, qbench.fit(log, "1min", servers=32), ["easy", "first-fit"], user="owner", wait_limit=None
    )
    work = log["cpus"] * log["run_s"]
    rows = result.to_dict()["policies"]
    for row in rows:
        assert row["work_weighted_wait_seconds"] == pytest.approx(
            np.average(waits(result, row["policy"]), weights=work)
        )
    assert (rows[1]["against_baseline"]["users_waiting_longer"], rows[1]["against_baseline"]["users"]) == (1, 2)
    headline, *rest = str(result).partition("Verdict: ")[2].splitlines()
    assert "but the work-weighted wait rises by" in headline and "1 of 2 users waits clearly longer" in " ".join(rest)


def test_a_policys_other_attributes_do_not_change_how_it_is_asked():
    policy = FirstFit()
    policy._start, policy.predict = 1.5, lambda request: request
    assert waits(replay_tiny(policy), "mine") == [0, 90, 0, 0]


def test_compare_warns_of_a_policy_that_never_starts_a_job():
    result = qbench.compare("two-server", {"mine": Answers(lambda state: [])}, episodes=2, exact=False)
    assert result.warnings == ("Under mine, no job was ever started.",)
