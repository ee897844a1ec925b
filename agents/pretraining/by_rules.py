"""Examples under heavy load, where the solver's grid would be too large: the best of some draining rules, imitated.

Without them the network starves cheap, big jobs. That is optimal over a horizon, and few solved long runs punish it.
"""

import itertools

import numpy as np

from agents.pretraining.examples import ACTIONS, Examples, States, greedy_starts, visited_states
from agents.pretraining.scenarios import log_uniform
from baselines.names import make_policy
from baselines.rules.modifiers import Drain
from baselines.rules.rule import Rule
from baselines.tuning.heavy_load import LongRunHalving
from baselines.tuning.neighbourhood import Candidate
from qenv.periods.playing import PRESENT
from qenv.periods.runs import Runs
from qenv.periods.steady_state import still_growing
from qenv.scenario.keys import Scenario
from qenv.scenario.load import longest_stay
from qenv.scenario.model import Ints, model_of, real_capacity, sizes

_STATES = 300  # per scenario
_SHARES = (0.15, 0.3, 0.5, 0.7)  # of what a big class needs, that may still be busy when its early drain begins
_BACKLOGGED = 0.3  # the share of the scenarios whose episodes begin with every queue long
_BACKLOG_STAYS = (3, 300)  # Such queues hold the arrivals of so many of the longest mean stay, log-uniformly.
_LEAST_PERIODS = 6000  # in a run that ranks the rules
_CHECK_PERIODS = 10_000  # in each quarter of the runs that check the winner
_REGRET = 0.1  # of a period's mean cost, for the action that is least like the rule's


def rule_examples(scenario: Scenario, seconds: float, rng: np.random.Generator) -> Examples | None:
    """None if even the best rule lets a queue grow, or does not recover from a backlog."""
    seed = int(rng.integers(2**32))
    rules = _draining_rules(scenario)
    proxy = scenario.replace(objective="total", horizon=_LEAST_PERIODS)
    best = LongRunHalving(scenario, proxy, rules, seed, seconds, None).rank(rules, seconds)[0]
    rule = make_policy(best.name, scenario)
    assert isinstance(rule, Rule)
    runs = Runs(scenario, rule, seed, count=16)
    longest_queues = 2 * runs.play(_CHECK_PERIODS).queues.max(axis=1) + 40
    backlogged = runs.fork((longest_queues[:, None] * rng.random(runs.now("jobs").shape)).astype(np.int64))
    _, early, late = (backlogged.play(quarters * _CHECK_PERIODS).means[PRESENT] for quarters in (1, 1, 2))
    if still_growing(runs.model, early, late).any() or (late.max(axis=1) > 2 * longest_queues).any():
        return None
    start = _with_backlog(scenario, rng) if rng.random() < _BACKLOGGED else scenario
    states = visited_states(start, rule._as_simulated, longest_queues, _STATES, rng)
    chosen = rule._as_simulated(0, states.jobs, states.busy) - states.busy
    return _imitation(scenario, states, chosen, rng)


def _with_backlog(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    model = model_of(scenario)
    periods = longest_stay(model) * log_uniform(rng, *_BACKLOG_STAYS)
    return scenario.replace(initial=rng.poisson(periods * model.arrival[0]).tolist())


def _draining_rules(scenario: Scenario) -> list[Candidate]:
    """Every big class has a drain for a long queue, which begins once there is slack. Some also have an early one."""
    model = model_of(scenario)
    size = sizes(scenario)
    servers = float(real_capacity(scenario).max())
    big = [k for k in np.argsort(-size, kind="stable") if size[k] > max(size.min(), servers / 9)]
    work = model.arrival[0] * size / model.service

    def drain(k: int, rounds: int, share: float) -> Drain:
        """It begins once at most a ``share`` of what the class needs is busy, allowing for a period's completions."""
        smaller = size < size[k]
        staying = 1 - np.average(model.service[smaller], weights=work[smaller])
        most_busy = np.floor(servers - (1 - share * staying) * size[k])
        return Drain(scenario.names[k], int(rounds * model.max_served[k]), float(most_busy))

    rules = []
    for share, early in itertools.product(_SHARES, (big[:1], big)):
        drains = [[drain(k, 14, 0.8), *[drain(k, 3, share)] * (k in early)] for k in big]
        rules.append(Candidate("idle-avoid", tuple(itertools.chain(*drains))))
    return list(dict.fromkeys(rules))


def _imitation(scenario: Scenario, states: States, chosen: Ints, rng: np.random.Generator) -> Examples | None:
    """The other actions come from random logits. Their regrets only say how much capacity they use differently."""
    model = model_of(scenario)
    size = sizes(scenario)
    # They lean more and more towards the classes that the rule starts.
    leanings = [rng.normal(0.3 + np.where(chosen > 0, lean, -lean)) for lean in np.linspace(0, 2, ACTIONS - 2)]
    others = [greedy_starts(model, size, logits, states.t, states.jobs, states.busy) for logits in leanings]
    started = np.stack([chosen, 0 * chosen, *others], axis=1)
    moved = np.abs(started - chosen[:, None]) @ size
    regrets = _REGRET * np.sqrt(moved / np.maximum(moved.max(axis=1, keepdims=True), 1e-300))
    is_repeat = np.tril((started[:, :, None] == started[:, None]).all(axis=3), -1).any(axis=2)
    regrets[is_repeat] = np.nan
    useful = (~is_repeat).sum(axis=1) > 1
    return Examples(scenario, states.at(useful), started[useful], regrets[useful]) if useful.any() else None
