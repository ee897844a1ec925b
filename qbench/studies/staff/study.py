"""The staffing study: curves against capacity, the bottleneck, and a recommended plan."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

import qenv
from baselines.fluid.policy import FluidPolicy
from baselines.grading import usual_episodes
from baselines.rules.modifiers import split
from baselines.tuning.neighbourhood import usual_rules
from qbench.studies.own import is_ours, takes_scenario
from qbench.studies.policies import PolicyRef
from qbench.studies.staff.outcomes import Outcome, measure
from qbench.studies.staff.plans import Plan, Shift, staffed
from qbench.studies.staff.results import Recommendation, Row, Staffing
from qbench.studies.staff.search import Point, Score, minimise
from qbench.studies.staff.shares import modelled_shares
from qbench.studies.staff.steady_state import is_undecided, measure_steady_state, without_figures
from qbench.studies.staff.targets import Share
from qbench.support.progress import Progress, quiet
from qenv.periods.policy import CompiledPolicy
from qenv.periods.sampling import derived_seed
from qenv.periods.summary import Verdict
from qenv.support import budgets
from qenv.support.diagnostics import Diagnostic, Severity, collect

_BATCHES = 20
_CURVE_POINTS = 9
_EXHAUSTIVE, _EXHAUSTIVE_IN_THE_LONG_RUN = 400, 40  # plans
_FIXED = "This policy is not told of each plan's capacity: give a class or a function that takes the scenario"


class Study:
    """``prices`` are per server and period; ``targets`` are mean waits in periods, by class or for EVERYONE.

    Servers that jobs hold beyond a shift's capacity count as ``overtime`` times a planned one. If they were
    free, the cheapest plan would admit during one shift and leave the next unstaffed.
    """

    def __init__(
        self,
        scenario: qenv.Scenario,
        shifts: tuple[Shift, ...],
        prices: Mapping[str, float],
        targets: Mapping[str, float],
        shares: tuple[Share, ...] = (),
        ref: PolicyRef | None = None,
        episodes: int | None = None,
        seed: int = 0,
        overtime: float = 1.5,
        progress: Progress = quiet,
    ) -> None:
        self.scenario, self.shifts, self.prices, self.targets = scenario, shifts, prices, targets
        self.episodes = episodes or usual_episodes(scenario, 300_000, most=40_000)
        self.seed, self.overtime, self.progress = seed, overtime, progress
        self.lengths = np.array([shift.length(scenario) for shift in shifts])
        self.current = tuple(shift.current for shift in shifts)
        self.ref, self.shares, self.plan_seconds = ref, shares, budgets.PLAN_SECONDS
        self.most_plans = _EXHAUSTIVE_IN_THE_LONG_RUN if scenario.long_run else _EXHAUSTIVE
        self._searched = functools.cache(lambda plan: self._measure(plan, searching=True))

    @functools.cached_property
    def policy(self) -> PolicyRef:
        """One that can be built again for each plan."""
        return self._chosen_policy()

    @property
    def _has_goal(self) -> bool:
        return bool(self.prices or self.targets or self.shares)

    @functools.cached_property
    def _today(self) -> Row:
        """It can lie at the very edge of stability, where the warm-up is longest. A recommendation can do without."""
        row = self._measure(self.current, seconds=self.plan_seconds / 4 if self._has_goal else None)
        assert row is not None
        return row

    def _chosen_policy(self) -> PolicyRef:
        ref, scenario = self.ref, self.scenario
        if ref is None:
            rules = [PolicyRef(name, name) for name in usual_rules(scenario)]
            with collect():
                return min(rules, key=self._cost_today)
        is_trained = hasattr(ref.own, "require_fit") or hasattr(ref.own, "observation_space")
        if ref.family.trains or is_trained:
            raise qenv.InputError(
                f"--policy {ref.label}: an agent fits only the capacity that it was trained for. Use a rule"
            )
        if ref.family.searches or _goes_by_name(ref.own):
            name = ref.build(scenario, self.seed).name
            return PolicyRef(name, name)
        return ref

    def _cost_today(self, rule: PolicyRef) -> tuple[float, bool]:
        """Where no rule is stable today, the one that leaves the fewest servers idle has the best prospects."""
        policy, seed = rule.build(self.scenario), derived_seed(self.seed, 200)
        if not self.scenario.long_run:
            return measure(self.scenario, policy, self.episodes, seed).cost.mean, False
        cost = 0.0  # With one class, all rules are alike.
        if len(self.scenario.classes) > 1:
            cost = measure_steady_state(
                self.scenario, policy, self.episodes, seed, budgets.MINOR_PLAN_SECONDS
            ).cost.mean
        if math.isnan(cost):
            cost = math.inf
        return cost, rule.name != "idle-avoid"

    def _is_fixed(self) -> bool:
        return self.policy.name is None and not takes_scenario(self.policy.own)

    def _measure(self, plan: Plan, searching: bool = False, seconds: float | None = None) -> Row | None:
        """Unless it is ``searching``: with intervals, on seeds that the search never sees."""
        scenario = staffed(self.scenario, self.shifts, plan)
        if scenario is None:
            return None
        self.progress(f"Trying {', '.join(map(str, plan))}", None)
        try:
            outcome = self._outcome(scenario, searching, seconds or self.plan_seconds)
        except qenv.UnstableError:  # The policy needs an optimum or a fluid program, and there is none.
            outcome = without_figures(scenario, Verdict(False, (), 0))
        except qenv.InfeasibleActionError as error:
            if not self._is_fixed():
                raise
            raise qenv.InfeasibleActionError(f"{error}. {_FIXED}") from error
        return Row(plan, outcome, self._bill(plan, outcome, self.prices)) if outcome else None

    def _outcome(self, scenario: qenv.Scenario, searching: bool, seconds: float) -> Outcome | None:
        policy, seed = self.policy.build(scenario, self.seed), derived_seed(self.seed, 200 if searching else 201)
        if not scenario.long_run:
            return measure(scenario, policy, self.episodes, seed, 1 if searching else _BATCHES)
        outcome = measure_steady_state(scenario, policy, self.episodes, seed, seconds, self.targets, searching)
        if not (self.shares and outcome.verdict and outcome.verdict.stable):
            return outcome
        within = modelled_shares(scenario, policy, self.shares, outcome.verdict.periods, seed)
        return dataclasses.replace(outcome, within=within)

    def _bill(self, plan: Plan, outcome: Outcome, prices: Mapping[str, float]) -> float:
        rates = [prices.get(shift.resource, 0) * float(c) for shift, c in zip(self.shifts, plan, strict=True)]
        extra = sum(price * outcome.overtime[resource] for resource, price in prices.items())
        return float(self.lengths @ rates) + self.overtime * extra

    def missed(self, outcome: Outcome, margin: bool = False) -> float:
        """With ``margin``, at the bad end of each interval."""
        if not outcome.has_figures:
            return math.inf
        waits = [(outcome.waits[name], target) for name, target in self.targets.items()]
        shares = [(got.times(-1), -target.share) for got, target in zip(outcome.within, self.shares, strict=True)]
        worst = [(got.mean + (got.ci95 if margin else 0), target) for got, target in (*waits, *shares)]
        misses = [0 if value <= target + 1e-12 else value - target for value, target in worst]
        return math.inf if any(map(math.isnan, misses)) else sum(misses)

    def run(self, exhaustive: bool = False) -> Staffing:
        with collect() as collected:
            current = self._today
            curves = {resource: self.curve(resource) for resource in self.scenario.capacities}
            advice = self.recommend(exhaustive) if self._has_goal else None
            bottleneck = self._bottleneck(current, curves)
            if advice:
                is_today = advice.row.plan == self.current
                then = bottleneck if is_today else self._bottleneck(advice.row, curves)
                advice = dataclasses.replace(advice, bottleneck=then)
        tuned = self.policy.name if self.ref and self.ref.family.searches else None
        return Staffing(
            scenario=self.scenario,
            targets=self.targets,
            shifts=self.shifts,
            shares=self.shares,
            policy=self.policy.label,
            rule=self.policy,
            episodes=self.episodes,
            seed=self.seed,
            current=current,
            curves=curves,
            bottleneck=bottleneck,
            recommendation=advice,
            diagnostics=(*collected.about(self.policy.label), *self._diagnose(advice)),
            long_run=None,
            tuned=tuned,
            logged=None,
        )

    def _diagnose(self, advice: Recommendation | None) -> list[Diagnostic]:
        found = []
        if advice and advice.undecided:
            plans = " and ".join("/".join(map(str, plan)) for plan in advice.undecided[:3])
            found.append(
                Diagnostic(
                    "plans-undecided",
                    Severity.WARNING,
                    f"Smaller plans such as {plans} reach steady state too slowly to judge, and were passed over.",
                )
            )
        if self._is_fixed():
            found.append(
                Diagnostic(
                    "fixed-policy", Severity.WARNING, f"{self.policy.label} may leave added capacity unused. {_FIXED}."
                )
            )
        given = self.ref.own if self.ref else None
        if given and _goes_by_name(given) and given.scenario.classes != self.scenario.classes:
            found.append(
                Diagnostic(
                    "policy-remade",
                    Severity.WARNING,
                    f"{given.name} was made for other rates, needs or costs, and is made again from this scenario's. "
                    "To keep your own, give a function that takes the scenario.",
                )
            )
        if self.policy.name and split(self.policy.name, self.scenario)[1]:
            found.append(
                Diagnostic(
                    "fixed-limits",
                    Severity.WARNING,
                    "The rule's limits stay the same at every capacity, so they may leave added servers unused. "
                    "Try --policy tuned on a scenario with the capacity that you choose.",
                )
            )
        return found

    def curve(self, resource: str, highest: Fraction | None = None) -> list[Row]:
        own = [shift for shift in self.shifts if shift.resource == resource]
        step = own[0].step
        down = math.ceil(max((shift.low - shift.current) / step for shift in own))
        up = max(math.floor(min(((highest or shift.high) - shift.current) / step for shift in own)), down)
        stride = math.ceil((up - down + 1) / (_CURVE_POINTS + 4))
        moves = [move for move in range(down // stride * stride, up + 1, stride) if move >= down]
        plans = [tuple(s.current + move * step if s in own else s.current for s in self.shifts) for move in moves]
        rows = (
            self._today if plan == self.current else self._measure(plan, seconds=budgets.MINOR_PLAN_SECONDS)
            for plan in plans
        )
        return [row for row in rows if row]

    def _bottleneck(self, base: Row, curves: Mapping[str, list[Row]]) -> Shift | None:
        """Where 1% more of a resource's server-periods would save the most, if anywhere saves 0.1%.

        Capacity goes up by the largest need, since a smaller step might fit no further job. Plans are measured as
        those in the ``curves`` are. Noise can hide the saving of one step, so a resource also counts if its curve
        shows one further on.
        """
        if not base.outcome.has_figures:
            return None
        plan, gains, clear = base.plan, {}, []
        for i, shift in enumerate(self.shifts):
            r = list(self.scenario.capacities).index(shift.resource)
            extra = max(shift.step, *(needs[r] for needs in self.scenario.needs), Fraction(math.ceil(plan[i] / 20)))
            more = self._measure((*plan[:i], plan[i] + extra, *plan[i + 1 :]), seconds=budgets.MINOR_PLAN_SECONDS)
            gains[shift] = 0.0
            if more and more.outcome.has_figures:
                total = sum(
                    c * n
                    for s, c, n in zip(self.shifts, plan, self.lengths.tolist(), strict=True)
                    if s.resource == shift.resource
                )
                saving = base.outcome.cost.mean - more.outcome.cost.mean
                gains[shift] = saving * float(total / extra) / self.lengths[i]
                if _saves(base.outcome, more.outcome):
                    clear.append(shift)
        in_curves = [
            shift
            for shift in self.shifts
            for row in curves[shift.resource]
            if self._adds_only(shift.resource, plan, row.plan) and _saves(base.outcome, row.outcome)
        ]
        return max(clear or in_curves, key=gains.__getitem__, default=None)

    def _adds_only(self, resource: str, plan: Plan, other: Plan) -> bool:
        """Whether ``other`` is ``plan`` with more of this resource, and no other change."""
        changes = [(s.resource, new > old) for s, old, new in zip(self.shifts, plan, other, strict=True) if new != old]
        return set(changes) == {(resource, True)}

    def outcome_of(self, plan: Plan) -> Outcome | None:
        row = self._measure(plan)
        return row.outcome if row else None

    def recommend(self, exhaustive: bool, near: Plan | None = None) -> Recommendation:
        """``near`` is a plan to start from, in short steps. `run` adds the bottleneck."""
        # With prices, a resource that has none stays as it is: free capacity would only run to its limit.
        free = [
            s if s.resource in self.prices or not self.prices else dataclasses.replace(s, low=s.current, high=s.current)
            for s in self.shifts
        ]
        # Without prices, the smallest plan is sought, with each resource counted as a share of today's peak.
        weights = {resource: 1 / float(max(schedule) or 1) for resource, schedule in self.scenario.capacities.items()}

        def plan_at(point: Point) -> Plan:
            return tuple(shift.capacity(option) for shift, option in zip(free, point, strict=True))

        undecided: dict[Plan, float] = {}

        def score(point: Point) -> Score:
            row = self._searched(plan_at(point))
            if row is None:
                return math.inf, math.inf
            size = self._bill(row.plan, row.outcome, weights)
            if is_undecided(row.outcome):
                undecided[row.plan] = size
            if not row.outcome.has_figures:
                return math.inf, -size  # If none is stable, the largest comes closest.
            total = row.outcome.cost.mean + row.price
            return self.missed(row.outcome), *((total, size) if self.prices else (round(size, 9), total))

        first = zip(free, near or self.current, strict=True)
        start = tuple(min(max(round((capacity - s.low) / s.step), 0), s.options - 1) for s, capacity in first)
        most = math.inf if exhaustive else self.most_plans
        found = minimise(score, [shift.options for shift in free], start, most, bool(near))
        row = self._measure(plan_at(found.point))
        if row is None:
            raise qenv.InputError("no capacity in --range lets every class be served; raise its upper end")
        edges = tuple(
            s
            for s, option in zip(free, found.point, strict=True)
            if s.options > 1 and (option == s.options - 1 or (option == 0 and s.low > 0))
        )
        scarce = tuple(name for name in self.targets if _is_scarce(self.scenario, name, row.outcome))
        met, confirmed = score(found.point)[0] == 0, self.missed(row.outcome) == 0 and not scarce
        smaller = tuple(plan for plan, size in undecided.items() if size < self._bill(row.plan, row.outcome, weights))
        return Recommendation(
            row=row,
            search=found,
            meets_targets=met,
            confirmed=confirmed,
            at_edge=edges,
            bottleneck=None,
            undecided=smaller,
            scarce=scarce,
        )


def _goes_by_name(thing: object) -> bool:
    """Whether it is a built-in policy, which its name can make again for another capacity."""
    return isinstance(thing, CompiledPolicy | FluidPolicy) and is_ours(thing)


def _saves(base: Outcome, more: Outcome) -> bool:
    """Within a horizon both meet the same arrivals. In the long run they need not, so noise counts."""
    noise = math.hypot(base.cost.ci95, more.cost.ci95) if base.verdict else 0
    return more.cost.mean + noise < 0.999 * base.cost.mean


def _is_scarce(scenario: qenv.Scenario, name: str, outcome: Outcome) -> bool:
    """A class that jobs only change into, as they wait, can all but vanish under an ample plan."""
    job = next((job for job in scenario.classes if job.name == name), None)
    changed_into_by_waiting = any(other.becomes_waiting.get(name) for other in scenario.classes)
    if job is None or np.any(job.arrival) or not changed_into_by_waiting:
        return False
    return outcome.waits[name].ci95 >= outcome.waits[name].mean / 2
