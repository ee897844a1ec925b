"""Scenarios in real units, and their translation to periods."""

import copy
import json
import re

import numpy as np
import pytest
from samples import DATA, named

import baselines
import qenv
from qenv.events.cycles import capacity_cycle, tick_of
from qenv.scenario.laws import law_of, logged_law

ICU = named("icu").to_dict()
HOUR = 3600
LEVELS = (np.arange(10**6) + 0.5) / 10**6


def test_the_model_keeps_the_means():
    icu = named("icu")
    emergency, elective, recovering = icu.classes
    assert (icu.horizon, icu.arrival_law, icu.cycle, ICU["format_version"]) == (168, "poisson", 168, 3)
    assert icu.capacities["nurses"] == (13,) * 7 + (14,) * 16 + (13,)
    assert (emergency.arrival, emergency.abandonment, elective.abandonment) == (3 / 24, 1 / 4, 1)
    assert np.flatnonzero(elective.arrival).tolist() == [24 * day + hour for day in range(5) for hour in range(10, 16)]
    moves = (1 - emergency.service) * emergency.becomes["recovering"]
    assert (1 / (emergency.service + moves), moves / (emergency.service + moves)) == pytest.approx((48, 0.7))
    assert recovering.service == pytest.approx(1 / 72)


def test_it_is_solved_as_its_translation_is():
    job = {"name": "a", "need": 1, "cost": 1}
    real = job | {"arrival": "12/day", "duration": {"mean": "4h", "sd": "9h"}, "patience": "5h"}
    plain = job | {"arrival": 0.5, "service": 0.25, "abandonment": 0.2}
    top = {"servers": 2, "horizon": 6, "period": "1h", "arrival_law": "poisson"}
    first, second = (baselines.solve(qenv.load_scenario(top | {"classes": [own]})).cost for own in (real, plain))
    assert first == second > 0


@pytest.mark.parametrize(("period", "horizon"), [("7min", 1440), ("30min", 336), ("5h", 34), ("1d", 7), ("2d", 4)])
def test_any_period_keeps_the_rates_and_the_true_shifts(period, horizon):
    icu = named("icu").replace(period=period)
    per_week = [np.mean(job.arrival) * 168 * HOUR / icu.period_seconds for job in icu.classes]
    assert per_week == pytest.approx([21, 7.5, 0]) and icu.horizon == horizon
    assert float(np.mean(icu.capacities["nurses"])) == pytest.approx(41 / 3, rel=1e-4)
    assert tick_of(icu, icu.period_seconds) == HOUR and capacity_cycle(icu)[:, 1].tolist() == [13] * 7 + [14] * 16 + [
        13
    ]


def test_an_entry_for_some_days_goes_before_one_for_all():
    servers = {"08:00": 5, "20:00": 2, "Sat, sunday 08:00": 3, "Fri-Mon 23:00": 1}
    job = {"name": "a", "need": 1, "arrival": "1/h", "duration": "1h", "cost": 1}
    week = np.reshape(qenv.load_scenario({"period": "1h", "servers": servers, "classes": [job]}).servers, (7, 24))
    assert week[:, [3, 12, 21]].T.tolist() == [[1, 1, 2, 2, 2, 1, 1], [5, 5, 5, 5, 5, 3, 3], [2] * 7]


def test_the_clock_of_a_fitted_scenario_begins_on_its_logs_first_day():
    wednesday = 1_735_689_600
    document = ICU | {"log": {"origin_seconds": wednesday}}
    assert np.reshape(qenv.load_scenario(document).classes[1].arrival, (7, 24)).any(axis=1).tolist() == [
        1,
        1,
        1,
        0,
        0,
        1,
        1,
    ]


def test_a_scenario_survives_json_and_replace_keeps_its_real_units():
    icu = named("icu")
    assert qenv.load_scenario(json.loads(json.dumps(ICU))) == icu == icu.replace() == icu.scaled(1)
    assert icu.replace(cost=[1, 2, 3]).to_dict()["classes"][1]["duration"] == {"mean": "1d", "sd": "12h"}
    in_periods = icu.replace(service=[0.1] * 3)
    assert in_periods.classes[0].duration is None and in_periods.classes[0].becomes == icu.classes[0].becomes
    assert named("bed-pool").replace(period="1d", duration=["4d"]).classes[0].service == 0.25


def test_the_stored_version_3_opens_as_it_was_written():
    stored = qenv.load_scenario(DATA / "scenario-3" / "ward.toml")
    assert stored.capacities == {"beds": (6,), "nurses": (3,) * 4 + (4,) * 6 + (3,) * 2}
    high, low = stored.classes
    assert (high.arrival, high.patience, high.then, high.duration.mean) == (0.25, 0, {"low": 0.5}, 24 * HOUR)
    assert low.duration.quantile(np.array([0.1, 0.9])) / HOUR == pytest.approx([5, 25]) and low.arrival[4] == 1


@pytest.mark.parametrize(
    ("law", "mean", "median", "sd"),
    [
        ("4h", 4, 4 * np.log(2), 4),
        ({"mean": "4h", "sd": "0s"}, 4, 4, 0),
        ({"mean": "4h", "sd": "3h"}, 4, 3.2, 3),
        ({"mean": "4h", "median": "3.2h"}, 4, 3.2, 3),
    ],
)
def test_a_law_has_its_mean_median_and_sd(law, mean, median, sd):
    hours = law_of(law).quantile(LEVELS) / HOUR
    assert (hours.mean(), np.median(hours), hours.std()) == pytest.approx((mean, median, sd), rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_logs_own_law_keeps_two_moments(seed):
    rng = np.random.default_rng(seed)
    durations = [rng.lognormal(5, 2, 5000), rng.choice([0, 60, 9e4], 900), rng.normal(100, 5, 50), np.full(3, 7.0)][
        seed
    ]
    drawn = law_of(logged_law(durations, durations.mean())).quantile(LEVELS)
    assert (drawn.mean(), (drawn**2).mean()) == pytest.approx((durations.mean(), (durations**2).mean()), rel=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"arrival": "3"}, "classes[0].arrival = '3': must be a rate with its unit, such as \"3/day\""),
        ({"arrival": "3/fortnight"}, "must be a rate with its unit"),
        ({"arrival": {"07:00": 3}}, 'classes[0].arrival."07:00" = 3: must be a rate with its unit'),
        ({"arrival": {"7am": "3/h"}}, "'7am': is not a clock time. Write \"07:00\""),
        ({"arrival": {"Mo-Fr 07:00": "3/h"}}, "The days are Mon, Tue"),
        ({"arrival": {"Mon-Fri 7:00": "3/h", "Fri 07:00": 0}}, 'begins at the same time as "Mon-Fri 7:00"'),
        ({"duration": 4}, "classes[0].duration = 4: must be a length of time with its unit, such as"),
        ({"duration": {"mean": "2d", "median": 29}}, "classes[0].duration.median = 29: must be a length of time"),
        ({"duration": {"mean": "2d", "median": "3d"}}, "classes[0].duration.median = '3d': must be at most the mean"),
        ({"duration": {"median": "3d"}}, "must have a mean, and at most one of median and sd"),
        ({"duration": {"mean": "2d", "std": "3d"}}, "classes[0].duration.std = '3d': unknown key"),
        ({"duration": "0s"}, "must be longer than 0s"),
        ({"patience": 0}, "classes[0].patience = 0: must be a length of time with its unit"),
        ({"service": 0.1}, "classes[0].service = 0.1: cannot be given together with duration"),
        ({"abandonment": 0.1}, "cannot be given together with patience"),
        ({"then": {"recovery": 0.5}}, "classes[0].then.recovery = 0.5: there is no such class. Did you mean"),
        ({"then": {"recovering": 0.7, "elective": 0.7}}, "the chances sum to 1.4"),
        ({"then": {"emergency": 1}}, "would keep a job in service for ever"),
        ({"need": {"bed": 1}}, "classes[0].need.bed = 1: servers has no such resource"),
    ],
)
def test_a_wrong_key_of_a_class_is_named_with_its_form(keys, message):
    document = copy.deepcopy(ICU)
    document["classes"][0] |= keys
    with pytest.raises(qenv.InputError, match=re.escape(message)):
        qenv.load_scenario(document)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"period": None}, "period is missing; classes[0].arrival is in real units"),
        ({"arrival_law": "binomial"}, 'must be "poisson"'),
        ({"servers": {"beds": 20, "nurses": {"24:00": 3}}}, "servers.nurses (a key) = '24:00': is not a clock time"),
        ({"real": 1}, "real = 1: unknown key"),
    ],
)
def test_a_wrong_key_of_the_scenario_is_named(keys, message):
    with pytest.raises(qenv.InputError, match=re.escape(message)):
        qenv.load_scenario(ICU | keys)
