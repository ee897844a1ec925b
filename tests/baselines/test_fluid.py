import numpy as np
import pytest
from samples import REFERENCE, named, one_class

import baselines
import qenv
from qenv.scenario.model import real_needs


@pytest.mark.parametrize("name", [name for name in REFERENCE if "/" not in name])
def test_fluid_costs_match_the_independent_solver(name):
    assert baselines.fluid_bound(name) == pytest.approx(REFERENCE[name]["fluid_bound"], rel=1e-7)
    assert baselines.fluid_cmu(name).cost == pytest.approx(REFERENCE[name]["fluid_cmu"], rel=1e-10)


def test_the_optimal_path_has_the_cost_that_it_claims():
    scenario, path = named("mass-casualty"), baselines.fluid_optimum("mass-casualty")
    holding = path.jobs[1:] @ [job.cost for job in scenario.classes]
    assert holding.sum() + 4 * holding[-1] == pytest.approx(path.cost)
    assert (path.served <= path.jobs[:-1] + 1e-7).all() and (path.served @ real_needs(scenario) <= 60 + 1e-7).all()


def test_the_bound_holds_when_jobs_in_service_outlast_their_shift():
    scenario = one_class([4, 0, 0, 0, 0], 5, {"preemptive": False}, initial=4)
    assert (
        0.9 * baselines.solve(scenario).cost < baselines.fluid_bound(scenario) <= baselines.solve(scenario).cost + 1e-9
    )


@pytest.mark.parametrize("arrival", [0, 0.3])
def test_the_fluid_policy_attains_the_bound_on_a_large_backlog(arrival):
    scenario = named("backlog").replace(arrival=[arrival] * 2).scaled(100)
    run = qenv.simulate(scenario, baselines.make_policy("fluid", scenario), 500)
    assert run.mean == pytest.approx(baselines.fluid_bound(scenario), rel=0.01)


@pytest.mark.parametrize("name", ["mass-casualty", "awkward-fit", "backlog"])
def test_the_fluid_policy_leaves_no_room_for_a_waiting_job(name):
    scenario = named(name)
    run = qenv.simulate(scenario, baselines.make_policy("fluid", scenario), 200, trajectories=True)
    need = real_needs(scenario)[:, 0]
    free = float(scenario.servers) - run.allocation_paths @ need
    assert not np.any((run.job_paths[:, :-1] > run.allocation_paths) & (need <= free[..., None]))
