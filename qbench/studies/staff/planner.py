"""Plans on one evaluator: the best of them, curves against capacity, and the bottleneck."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import qenv
from qbench.studies.evaluation.outcome import COST, LOST, OVERLOADED, WAIT, Effort, Evaluator, Metric, Outcome, Target
from qbench.studies.policies import PolicyRef
from qbench.studies.staff.plans import Plan, Shift, staffed
from qbench.studies.staff.policy import FIXED, built_for, is_fixed
from qbench.studies.staff.results import Recommendation, Row
from qbench.studies.staff.search import Point, Score, minimise
from qbench.support.progress import Progress
from qenv.support import budgets
from qenv.support.diagnostics import collect

_CURVE_POINTS = 13
_NEIGHBOURS = 3  # on each side of the recommendation, in its curve


class Goal(NamedTuple):
    """Servers that jobs hold beyond a shift's capacity count as ``overtime`` times a planned one.

    If they were free, the cheapest plan would admit during one shift and leave the next unstaffed.
    """

    targets: tuple[Target, ...]
    prices: Mapping[str, float]  # per server and period
    overtime: float

    def missed(self, outcome: Outcome, half_widths: float = 0) -> float:
        """By how much in all, so many half-widths towards the bad end of each interval that the user's targets have."""
        if not outcome.has_figures:
            return math.inf
        misses = [t.excess(outcome[t.metric], 0 if t.is_implied else half_widths) for t in self.targets]
        return math.inf if any(map(math.isnan, misses)) else sum(miss for miss in misses if miss > 1e-12)


@dataclasses.dataclass
class Planner:
    scenario: qenv.Scenario
    shifts: tuple[Shift, ...]
    evaluator: Evaluator
    policy: PolicyRef
    goal: Goal
    seed: int
    progress: Progress
    seconds: float = budgets.PLAN_SECONDS  # for a plan on which the answer rests
    today: "Planner | None" = None  # the same without the what-if, if there is one
    _rows: dict[object, Row | None] = dataclasses.field(default_factory=dict, init=False)
    _warnings: dict[Plan, list[str]] = dataclasses.field(default_factory=dict, init=False)  # from building the policy

    def on(self, scenario: qenv.Scenario, evaluator: Evaluator) -> "Planner":
        return dataclasses.replace(self, scenario=scenario, evaluator=evaluator, today=None)

    @property
    def current(self) -> Plan:
        return tuple(shift.current for shift in self.shifts)

    def measure(
        self, plan: Plan, seconds: float | None = None, searching: bool = False, paired_with: Outcome | None = None
    ) -> Row | None:
        """Unless it is ``searching``: with intervals, on seeds that the search never sees."""
        effort = Effort(seconds or self.seconds, self.goal.targets, searching, paired_with)
        key = (plan, effort) if self.evaluator.is_random else (plan, paired_with)
        if key not in self._rows:
            scenario = staffed(self.scenario, self.shifts, plan)
            self.progress(f"Trying {', '.join(map(str, plan))}", None)
            outcome = scenario and self._outcome(plan, scenario, effort)
            self._rows[key] = Row(plan, outcome, self._bill(plan, outcome, self.goal.prices)) if outcome else None
        return self._rows[key]

    def todays_losses(self, names: list[str]) -> list[Target]:
        """Those of these classes as limits, so wide that today's plan passes whatever the seed."""
        shown, searched = self.measure(self.current), self.measure(self.current, searching=True)
        if not (shown and searched and shown.outcome.has_figures and searched.outcome.has_figures):
            return []
        targets = []
        for metric in (Metric(LOST, name) for name in names):
            limit = max(shown.outcome[metric].mean, searched.outcome[metric].mean)
            limit += 2 * shown.outcome[metric].ci95 if self.evaluator.is_random else 0
            targets += [] if math.isnan(limit) else [Target(metric, limit, is_implied=True)]
        return targets

    def warn_about(self, plan: Plan) -> None:
        """What building the policy for this plan warned of. It is held back, since most plans are rejected."""
        for text in self._warnings.get(plan, ()):
            warnings.warn(text, qenv.ResultWarning, stacklevel=2)

    def _outcome(self, plan: Plan, scenario: qenv.Scenario, effort: Effort) -> Outcome | None:
        try:
            with collect(on_warning=self._warnings.setdefault(plan, []).append):
                policy = built_for(self.evaluator, self.policy, scenario, self.seed)
            return self.evaluator(scenario, policy, effort)
        except qenv.UnstableError:  # The policy needs an optimum or a fluid program, and there is none.
            return OVERLOADED
        except qenv.InfeasibleActionError as error:
            if not is_fixed(self.policy):
                raise
            raise qenv.InfeasibleActionError(f"{error}. {FIXED}") from error

    def _bill(self, plan: Plan, outcome: Outcome, prices: Mapping[str, float]) -> float:
        rates = [prices.get(shift.resource, 0) * float(c) for shift, c in zip(self.shifts, plan, strict=True)]
        extra = sum(price * outcome.overtime.get(resource, 0) for resource, price in prices.items())
        return float(np.dot([shift.length for shift in self.shifts], rates)) + self.goal.overtime * extra

    def recommend(self, near: Plan | None = None, exhaustive_up_to: float | None = None) -> Recommendation:
        """``near`` is a plan to start from, in short steps."""
        prices = self.goal.prices
        # With prices, a resource that has none stays as it is: free capacity would only run to its limit.
        moving = {shift.axis for shift in self.shifts if shift.resource in prices or not prices}
        free = [s if s.axis in moving else dataclasses.replace(s, low=s.current, high=s.current) for s in self.shifts]
        axes = {shift.axis: i for i, shift in enumerate(free)}  # each with one of its shifts
        # Without prices, the smallest plan is sought, with each resource counted as a share of today's peak.
        weights = {resource: 1 / float(max(schedule) or 1) for resource, schedule in self.scenario.capacities.items()}
        # On several axes many plans lie close to a target, and the smallest that passes would often owe that to luck.
        n_axes = sum(free[i].options > 1 for i in axes.values())
        margin = int(n_axes > 1 and self.evaluator.is_job_level and self.evaluator.is_random)  # in half-widths
        undecided: dict[Plan, float] = {}

        def plan_at(point: Point) -> Plan:
            option = dict(zip(axes, point, strict=True))
            return tuple(shift.capacity(option[shift.axis]) for shift in free)

        def bound(point: Point) -> Score:
            return 0, round(self._bill(plan_at(point), Outcome(), prices or weights), 9) - 1e-9

        def score(point: Point) -> Score:
            """By how much it misses the targets; then its cost and size with prices, or its size and cost without."""
            row = self.measure(plan_at(point), self.seconds / (2 * n_axes if margin else 1), searching=True)
            if row is None:
                return math.inf, math.inf
            size = self._bill(row.plan, row.outcome, weights)
            if row.outcome.is_undecided:
                undecided[row.plan] = size
            if not row.outcome.has_figures:
                return math.inf, -size  # If none is stable, the largest comes closest.
            total = row.outcome.cost.mean + row.price
            return self.goal.missed(row.outcome, margin), *((total, size) if prices else (round(size, 9), total))

        first = [(free[i], (near or self.current)[i]) for i in axes.values()]
        start = tuple(min(max(round((capacity - s.low) / s.step), 0), s.options - 1) for s, capacity in first)
        most = self.evaluator.exhaustive_up_to if exhaustive_up_to is None else exhaustive_up_to
        found = minimise(
            score, bound, [s.options for s, _ in first], start, most, bool(near), uneven=not self.evaluator.is_random
        )
        row = self.measure(plan_at(found.point))
        if row is None:
            raise qenv.InputError("no capacity in --range lets every class be served; raise its upper end")
        edges = [
            s for s, c in zip(free, row.plan, strict=True) if s.options > 1 and (c + s.step > s.high or c == s.low > 0)
        ]
        scarce = tuple(m.of for m, _, _ in self.goal.targets if _is_scarce(self.scenario, m, row.outcome))
        size = self._bill(row.plan, row.outcome, weights)
        return Recommendation(
            row=row,
            search=found,
            meets_targets=score(found.point)[0] == 0,
            confirmed=self.goal.missed(row.outcome) == 0 and not scarce,
            is_sure=self.goal.missed(row.outcome, 1) == 0,
            at_edge=tuple(edges),
            bottleneck=None,
            undecided=tuple(plan for plan, own in undecided.items() if own < size),
            scarce=scarce,
        )

    def with_margin(self, plan: Plan) -> Row | None:
        """On a single axis: the first plan from this one up that meets the targets over their whole intervals."""
        if not self.goal.targets or len({shift.axis for shift in self.shifts}) > 1:
            return None
        steps = 0
        while (moved := self._moved(plan, self.shifts, steps))[0] <= self.shifts[0].high:
            row = self.measure(moved)
            if row is None:
                return None
            missed = self.goal.missed(row.outcome, 1)
            if missed == 0 or (row.outcome.has_figures and missed == math.inf):
                return None if missed else row
            steps += max(steps // 20, 1)
        return None

    def _moved(self, plan: Plan, which: tuple[Shift, ...], steps: int) -> Plan:
        return tuple(c + steps * shift.step * (shift in which) for shift, c in zip(self.shifts, plan, strict=True))

    def curve(self, resource: str, today: Row, advice: Row | None) -> list[Row]:
        """Through the recommended plan, or else today's. All shifts of the resource and of its bundle move together."""
        axes = {shift.axis for shift in self.shifts if shift.resource == resource}
        plan = (advice or today).plan
        own = tuple(shift for shift in self.shifts if shift.axis in axes)
        own = tuple(shift for shift in own if plan[self.shifts.index(shift)]) or own  # A closed shift stays closed.
        place = self.shifts.index(own[0])
        capacities = [(shift, c) for shift, c in zip(self.shifts, plan, strict=True) if shift in own]
        down = math.ceil(max((s.low - c) / s.step for s, c in capacities))
        up = max(math.floor(min((s.high - c) / s.step for s, c in capacities)), down)
        if advice and not self.evaluator.is_random:  # A range that reaches the log's peak would flatten the curve.
            up = min(up, max(*(math.floor((2 * max(c, s.current) - c) / s.step) for s, c in capacities), 4))
        now = round((today.plan[place] - plan[place]) / own[0].step)
        stride = math.ceil((up - down + 1) / _CURVE_POINTS)
        moves = {move for move in range(down, up + 1) if (move - now) % stride == 0}
        if advice:
            moves |= {0, *(move for move in range(-_NEIGHBOURS, _NEIGHBOURS + 1) if down <= move <= up)}
        known = {row.plan: row for row in (today, advice) if row}
        plans = (self._moved(plan, own, move) for move in sorted(moves))
        rows = (known.get(each) or self.measure(each, budgets.MINOR_PLAN_SECONDS) for each in plans)
        return [row for row in rows if row]

    def bottleneck(self, base: Row, curves: Mapping[str, list[Row]], by_losses: bool) -> Shift | None:
        """Where 1% more of a resource's server-periods would save the most, if anywhere saves 0.1%.

        Capacity goes up by the largest need, since a smaller step might fit no further job. Noise can hide the saving
        of one step, so a resource also counts if its curve shows one further on.
        """
        if not base.outcome.has_figures:
            return None
        plan = base.plan
        metric = Metric(LOST if by_losses else COST)
        gains = {}
        clear = []
        for i, shift in enumerate(self.shifts):
            r = list(self.scenario.capacities).index(shift.resource)
            extra = max(shift.step, *(needs[r] for needs in self.scenario.needs), Fraction(math.ceil(plan[i] / 20)))
            more = self.measure((*plan[:i], plan[i] + extra, *plan[i + 1 :]), budgets.MINOR_PLAN_SECONDS)
            gains[shift] = 0.0
            if more and more.outcome.has_figures:
                total = sum(
                    float(c) * s.length for s, c in zip(self.shifts, plan, strict=True) if s.resource == shift.resource
                )
                saving, is_clear = self._saving(base.outcome, more.outcome, metric)
                gains[shift] = saving * total / float(extra) / shift.length
                clear += [shift] * is_clear
        in_curves = [
            shift
            for shift in self.shifts
            for row in curves.get(shift.resource, ())
            if self._adds_only(shift.resource, plan, row.plan) and self._saving(base.outcome, row.outcome, metric)[1]
        ]
        return max(clear or in_curves, key=gains.__getitem__, default=None)

    def _saving(self, base: Outcome, more: Outcome, metric: Metric) -> tuple[float, bool]:
        """And whether it is clear. Noise counts in the long run, where plans can meet different arrivals."""
        saving = base[metric].mean - more[metric].mean
        noise = math.hypot(base[metric].ci95, more[metric].ci95)
        if base.verdict and self.evaluator.is_job_level:
            saving, noise = dataclasses.astuple(base.minus(more, metric))
        return saving, saving - (noise if base.verdict else 0) > 0.001 * base[metric].mean

    def _adds_only(self, resource: str, plan: Plan, other: Plan) -> bool:
        """Whether ``other`` is ``plan`` with more of this resource, and no other change."""
        changes = [(s.resource, new > old) for s, old, new in zip(self.shifts, plan, other, strict=True) if new != old]
        return set(changes) == {(resource, True)}


def _is_scarce(scenario: qenv.Scenario, metric: Metric, outcome: Outcome) -> bool:
    """A class that jobs only change into, as they wait, can all but vanish under an ample plan."""
    job = next((job for job in scenario.classes if job.name == metric.of), None)
    changed_into_by_waiting = any(other.becomes_waiting.get(metric.of) for other in scenario.classes)
    if metric.kind != WAIT or job is None or np.any(job.arrival) or not changed_into_by_waiting:
        return False
    return outcome[metric].ci95 >= outcome[metric].mean / 2
