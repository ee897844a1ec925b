import itertools
import json
from pathlib import Path

import pytest
from samples import named, one_class

import baselines
from qenv.support import budgets

TINY = named("extended/beds-and-nurses").replace(servers={"beds": 3, "nurses": [2, 2, 1, 1]}, horizon=8)
PRICED = [
    "--price",
    "beds=1.2",
    "--price",
    "nurses=2",
    "--range",
    "beds=1:6",
    "--range",
    "nurses=0:4",
    "--policy",
    "cmu",
]


def staff(qbench, scenario, *options):
    Path("s.json").write_text(json.dumps(scenario.to_dict()))
    return qbench.json("staff", "s.json", "--episodes", 8000, *options)


@pytest.mark.slow
@pytest.mark.parametrize("exhaustive", [True, False])
def test_the_recommendation_is_the_best_plan_by_exact_evaluation(qbench, monkeypatch, exhaustive):
    def total(plan):
        beds, day, night = plan
        scenario = TINY.replace(servers={"beds": beds, "nurses": [day, day, night, night]})
        return (
            baselines.evaluate(scenario, baselines.make_policy("cmu", scenario))
            + 8 * 1.2 * beds
            + 4 * 2 * (day + night)
        )

    beds, *nurses = min((p for p in itertools.product(range(1, 7), range(5), range(5)) if any(p[1:])), key=total)
    monkeypatch.setattr(budgets, "EXHAUSTIVE_PLANS", 400 * exhaustive)
    advice = staff(qbench, TINY, *PRICED)["recommendation"]
    assert advice["capacity"] == {"beds": [beds], "nurses": nurses} and advice["exhaustive"] is exhaustive
    assert advice["cost"]["mean"] + advice["price"] == pytest.approx(
        total((beds, *nurses)), abs=2 * advice["cost"]["ci95"]
    )


def test_a_waiting_target_gets_the_least_capacity_that_meets_it(qbench):
    # Six jobs of one period each: on n servers they wait 2.5, 1, 0.5, 1/3, 1/6 and 0 periods on average.
    scenario = one_class(2, 10, service=1, initial=6)
    result = staff(qbench, scenario, "--max-wait", 0.4)
    assert [row["mean_wait"]["mean"] for row in result["curves"]["servers"]] == pytest.approx(
        [2.5, 1, 0.5, 1 / 3, 1 / 6, 0]
    )
    assert result["recommendation"]["capacity"] == {"servers": [4]} and result["recommendation"]["confirmed"]
    assert not staff(qbench, scenario, "--max-wait", "only=0.1", "--range", "1:3")["recommendation"]["meets_targets"]
    assert (
        "No capacity in range meets"
        in qbench("staff", "s.json", "--max-wait", 0.1, "--range", "1:3", "--plot", "p.png").stdout
    )


@pytest.mark.parametrize(
    ("servers", "scarce"), [({"beds": 1, "nurses": 9}, "beds"), ({"beds": 9, "nurses": 1}, "nurses")]
)
def test_the_bottleneck_is_the_scarce_resource(qbench, servers, scarce):
    assert staff(qbench, TINY.replace(servers=servers))["bottleneck"]["resource"] == scarce


def test_a_plan_that_misses_the_waiting_target_still_has_its_bottleneck(qbench):
    top = {"objective": "long-run", "arrival_law": "poisson", "preemptive": False}
    scenario = one_class(8, 100, top, arrival=0.9, service=0.1, abandonment=0.05, abandonment_cost=100)
    result = staff(qbench, scenario, "--max-wait", 0.1, "--range", "8:9", "--episodes", 500)
    today, one_more = (row["cost"]["mean"] for row in result["curves"]["servers"])
    assert one_more < 0.9 * today and not result["recommendation"]["meets_targets"]
    assert result["bottleneck"]["resource"] == result["recommendation"]["bottleneck"]["resource"] == "servers"


def test_a_saving_that_only_a_later_row_of_the_table_shows_is_a_bottleneck(qbench):
    # Jobs start in pairs, so a third server stays idle and a fourth halves the wait.
    Path("pairs.py").write_text(
        "class Pairs:\n"
        "    def __init__(self, scenario): self.most = int(scenario.servers) // 2 * 2\n"
        "    def allocate(self, t, jobs, busy): return jobs.clip(max=self.most)"
    )
    scenario, options = one_class(2, 3, service=1, initial=4), ["--policy", "pairs.py:Pairs", "--episodes", 20]
    assert staff(qbench, scenario, *options, "--range", "2:4")["bottleneck"]["resource"] == "servers"
    assert staff(qbench, scenario.replace(servers=4), *options, "--range", "2:6")["bottleneck"] is None


def test_an_unstaffed_shift_is_not_free_while_jobs_stay_in_service(qbench):
    scenario = one_class(3, 8, {"preemptive": False}, service=0.02, initial=3, cost=100)
    options = ["--price", 1, "--shifts", "1,7", "--range", "0:3"]
    assert staff(qbench, scenario, *options)["recommendation"]["capacity"] == {"servers": [3, 3]}
    assert staff(qbench, scenario, *options, "--overtime", 0)["recommendation"]["capacity"] == {"servers": [3, 0]}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--price 3", "RESOURCE=VALUE"),
        ("--price nurse=3", "Did you mean 'nurses'"),
        ("--price beds=-1", "from 0"),
        ("--max-wait sick=1", "no class 'sick'"),
        ("--range beds=9:3", "LOW:HIGH"),
        ("--shifts nurses=12,12", "changes within a shift"),
        ("--policy ppo", "Use pretrained, or a rule"),
    ],
)
def test_wrong_options_are_named(qbench, options, cause):
    assert cause in qbench.error("staff", "icu-shifts", *options.split())
