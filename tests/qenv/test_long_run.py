"""Environments and simulation that never end."""

import math
import types
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from samples import for_ever, named, one_class, system, ward

import baselines
import qenv
from qenv.periods.long_run import simulate_long_run
from qenv.periods.runs import Runs

FIGURE_7 = {"arrival_trials": 5, "objective": "long-run"}


def simulate(scenario, rule="cmu", **options):
    return qenv.simulate(scenario, baselines.make_policy(rule, scenario), **options)


def test_an_episode_is_truncated_and_shows_its_place_in_the_cycle():
    scenario = for_ever("day-cycle").replace(horizon=30, terminal_weight=1000)
    env = gym.make("ResourceQueue-v0", scenario=scenario)
    env.reset(seed=0)
    steps = [env.step(env.sample_feasible()) for _ in range(30)]
    assert [step[2:4] for step in steps] == [(False, False)] * 29 + [(False, True)]
    assert [step[0][4] for step in steps] == pytest.approx([t % 24 / 24 for t in range(1, 31)])
    assert steps[-1][1] == -steps[-1][4]["jobs"] @ [2, 3]
    assert env.observation_space.shape == gym.make("ResourceQueue-v0").observation_space.shape
    assert qenv.observe(scenario, 24_006, [[1, 1]], [[0, 0]])[0, 4:] == pytest.approx(steps[-1][0][4:])


@pytest.mark.parametrize("horizon", [5, 168])
def test_gymnasiums_checker_passes(horizon):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make("ResourceQueue-v0", scenario=for_ever("day-cycle").replace(horizon=horizon)))


@pytest.mark.parametrize("rule", ["idle-avoid", "fluid"])
def test_the_runs_are_the_vector_environments_episodes_across_many_cycles(rule):
    scenario = for_ever("day-cycle")
    policy, envs = baselines.make_policy(rule, scenario), gym.make_vec("ResourceQueue-v0", 256, scenario=scenario)
    seen, total = envs.reset(seed=3)[0], 0
    for _ in range(168):
        seen, rewards, terminated, truncated, _ = envs.step(policy.predict(seen)[0])
        total -= rewards
    assert truncated.all() and not terminated.any()
    assert Runs(scenario, policy, 3).play(168).costs * 168 == pytest.approx(total)


def test_a_class_may_fit_only_after_the_first_episode_has_ended():
    scenario = one_class([0, 0, 1], 2, {"objective": "long-run"}, arrival=0.1, service=1)
    assert simulate(scenario).served[:, 0] == pytest.approx([0, 0, 0.3], abs=0.01)


@pytest.mark.slow
def test_intervals_cover_the_mean_of_a_birth_and_death_chain():
    # One server: up by chance 0.3 · 0.6 and down by 0.4 · 0.7, so the mean is 0.3 · 0.7 / (0.4 − 0.3).
    scenario = one_class(1, 10, {"objective": "long-run"}, arrival=0.3, service=0.4, initial=40)
    runs = [simulate(scenario, episodes=2, seed=seed) for seed in range(100)]
    assert np.mean([abs(run.mean - 2.1) <= run.ci95 for run in runs]) >= 0.9
    assert np.median([run.ci95 for run in runs]) < 0.03 and runs[0].cost_by_class.sum() == pytest.approx(runs[0].mean)
    assert runs[0].utilisation == pytest.approx([0.75], abs=0.01)


def test_results_do_not_depend_on_the_threads():
    found = set()
    for threads in (1, 3, None):
        qenv.set_threads(threads)
        found.add(simulate(for_ever("light-load"), "random", episodes=10).costs.tobytes())
    assert len(found) == 1


def test_on_the_papers_figure_7_small_first_cannot_keep_up_and_idle_avoid_can():
    scenario = system([15], [[2], [1]], FIGURE_7, arrival=[0.26, 1], service=[0.35, 0.7], cost=[1, 0.8])
    with pytest.warns(qenv.ResultWarning, match="cannot keep up.*'c0' was"):
        run = simulate(scenario, "priority:c1>c0")
    assert run.stable is False and run.mean == math.inf and np.isnan(run.jobs).all()
    run = simulate(scenario, "idle-avoid")
    assert run.stable and run.jobs[0].sum() == pytest.approx(22, abs=2)


@pytest.mark.parametrize(("load", "stable"), [(9.5, True), (10, False), (10.2, False)])
def test_a_ward_keeps_up_only_below_its_load(load, stable):
    scenario = ward(10, load, 5)
    assert simulate_long_run(scenario, baselines.make_policy("cmu", scenario), 2, 0).stable is stable


def test_a_queue_that_grows_for_long_and_then_levels_off_keeps_up():
    run = simulate(ward(1, 2, 1.25, abandonment=1e-3), episodes=2)
    assert run.stable and run.waiting[0, 0] == pytest.approx(0.8 / 1e-3, rel=0.01)


def test_a_class_behind_a_large_backlog_is_not_said_to_grow():
    top = {"objective": "long-run"}
    assert simulate(system([1], [[1], [1]], top, arrival=[0.4, 0.02], cost=[5, 1], initial=[10**5, 0])).stable


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_a_system_that_rests_for_long_and_then_tips_over_cannot_keep_up(seed):
    with pytest.warns(qenv.ResultWarning, match="cannot keep up.*'sick'"):
        assert simulate(named("long-run/tipping"), "priority:sick>mild", episodes=2000, seed=seed).stable is False


def test_a_resource_may_be_full_if_its_own_work_is_certain():
    run = simulate(named("long-run/full-resource"))
    assert run.stable and run.mean == pytest.approx(1 + 0.1 * 0.9 / (0.5 - 0.1), abs=3 * run.ci95)


def test_a_queue_that_grows_towards_a_rules_threshold_is_not_said_to_grow_without_end():
    scenario = system([4], [[1], [4]], {"objective": "long-run"}, arrival=[1, 0.1], service=[0.5, 0.5])
    waits, never = (baselines.make_policy(f"priority:c0>c1{more}", scenario) for more in ("+drain:c1=100000", ""))
    assert simulate_long_run(scenario, waits, 2, 0, seconds=0.3).stable is None
    assert simulate_long_run(scenario, never, 2, 0, seconds=0.3).stable is False


class Slow:
    def __init__(self):
        self.clock = 0.0

    def allocate(self, t, jobs, busy):
        self.clock += 0.05
        return np.minimum(jobs, 1)


def test_a_bounded_simulation_stops_a_slow_policy_and_gives_the_interval_that_it_reached(monkeypatch):
    scenario, shares = one_class(1, 1000, {"objective": "long-run"}, arrival=0.2, service=0.5), []
    policy = Slow()
    monkeypatch.setattr("qenv.periods.runs.time", types.SimpleNamespace(monotonic=lambda: policy.clock))
    run = simulate_long_run(scenario, policy, 10_000, 0, bounded=True, progress=shares.append)
    assert policy.clock <= 60 and run.mean == pytest.approx(0.2 * 0.8 / 0.3, abs=2 * run.ci95) and run.ci95 < 0.02
    assert len(shares) > 20 and shares == sorted(shares) and 0.5 < shares[-1] <= 1


def test_where_it_cannot_tell_it_says_so():
    scenario = ward(10, 9.999, 5)
    run = simulate_long_run(scenario, baselines.make_policy("cmu", scenario), 2, 0, seconds=0.3)
    assert run.stable is None and math.isnan(run.mean) and "cannot tell" in repr(run)


def test_schedules_that_never_repeat_together_are_refused():
    with pytest.raises(qenv.InputError, match="repeat together"):
        one_class([1] * 1009, 5, {"objective": "long-run"}, arrival=[0.1] * 1013)
