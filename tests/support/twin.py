"""The model written the slow, obvious way: job by job, with exact fractions, from a plain dict."""

import functools
import itertools
import math
from collections import Counter
from fractions import Fraction


def at(schedule, t):
    return schedule[t % len(schedule)] if isinstance(schedule, list) else schedule


@functools.cache
def one_more(counts, k):
    return tuple(n + (i == k) for i, n in enumerate(counts))


class Twin:
    def __init__(self, spec):
        self.spec, self.classes = spec, spec["classes"]
        self.names = [job["name"] for job in self.classes]
        self.servers = spec["servers"] if isinstance(spec["servers"], dict) else {"servers": spec["servers"]}
        self.start = (tuple(job.get("initial", 0) for job in self.classes), (0,) * len(self.names))
        self._use, self._fits, self._after = map(functools.cache, (self._use, self._fits, self._after))

    def use(self, counts, resource):
        return self._use(tuple(map(int, counts)), resource)

    def _use(self, counts, resource):
        needs = [job["need"].get(resource, 0) if isinstance(job["need"], dict) else job["need"] for job in self.classes]
        return sum(Fraction(need) * count for need, count in zip(needs, counts, strict=True))

    def _fits(self, t, busy, served):
        return all(
            self.use(served, r) <= max(Fraction(at(schedule, t)), self.use(busy, r))
            for r, schedule in self.servers.items()
        )

    def feasible(self, t, jobs, busy):
        options = itertools.product(*(range(b, x + 1) for b, x in zip(busy, jobs, strict=True)))
        return [served for served in options if self._fits(t, tuple(busy), served)]

    def fates(self, k, is_served):
        """(chance, class or None, still in service) for one job."""
        job = self.classes[k]
        leaves = job["service"] if is_served else job.get("abandonment", 0)
        changes = job.get("becomes" if is_served else "becomes_waiting", {})
        held = is_served and not self.spec.get("preemptive", True)
        moves = [(p, self.names.index(name)) for name, p in changes.items()] + [(1 - sum(changes.values()), k)]
        return [(leaves, None, False), *(((1 - leaves) * p, j, held) for p, j in moves)]

    def following(self, t, jobs, served):
        """The distribution of the next (jobs, busy)."""
        events = []
        for k, job in enumerate(self.classes):
            p = at(job["arrival"], t)
            events += [((p, k, False), (1 - p, None, False))] * self.spec.get("arrival_trials", 1)
        for k in range(len(self.classes)):
            events += [tuple(self.fates(k, True))] * served[k] + [tuple(self.fates(k, False))] * (jobs[k] - served[k])
        return self._after(tuple(events))

    def _after(self, events):
        """From nothing, one event at a time. Many states share all but their last events."""
        if not events:
            return {(self.start[1], self.start[1]): 1.0}
        states, fates = Counter(), [fate for fate in events[-1] if fate[0] > 0]
        for ((x, b), chance), (p, j, held) in itertools.product(self._after(events[:-1]).items(), fates):
            states[one_more(x, j), one_more(b, j if held else None)] += chance * p
        return states

    def cost(self, choose=None):
        """The optimal cost, or that of choose(t, jobs, busy)."""

        @functools.cache
        def holding(jobs):
            return sum(n * job["cost"] for n, job in zip(jobs, self.classes, strict=True))

        @functools.cache
        def q(t, jobs, served):
            weight = self.spec.get("terminal_weight", 1) if t == self.spec["horizon"] - 1 else 1
            total = sum(
                (x - a) * job.get("abandonment", 0) * job.get("abandonment_cost", 0)
                for x, a, job in zip(jobs, served, self.classes, strict=True)
            )
            for (x, b), chance in self.following(t, jobs, served).items():
                total += chance * (weight * holding(x) + value(t + 1, x, b))
            return total

        @functools.cache
        def value(t, jobs, busy):
            if t == self.spec["horizon"]:
                return 0.0
            return min(q(t, jobs, a) for a in ([choose(t, jobs, busy)] if choose else self.feasible(t, jobs, busy)))

        return value(0, *self.start)

    def servers_used(self, served):
        peaks = {r: max(Fraction(at(s, t)) for t in range(self.spec["horizon"])) for r, s in self.servers.items()}
        return sum(self.use(served, r) / peak for r, peak in peaks.items()) / len(peaks) * next(iter(peaks.values()))

    def rule(self, name):
        """A rule, by trying every allocation."""
        return lambda t, jobs, busy: self.best(name, jobs, self.feasible(t, jobs, busy))

    def best(self, name, jobs, options):
        family, _, argument = name.partition(":")
        if family == "priority":
            return max(options, key=lambda a: [a[self.names.index(n)] for n in argument.split(">")])
        if family == "idle-avoid":
            fullest = max(map(self.servers_used, options))
            options = [a for a in options if self.servers_used(a) == fullest]
        gamma = float(argument) if family == "idle-aware" else 0
        beta = float(argument) if family == "max-weight" else 0
        weights = [job["cost"] * job["service"] * x**beta for job, x in zip(self.classes, jobs, strict=True)]
        scores = [
            math.fsum(w * n for w, n in zip(weights, a, strict=True)) + gamma * self.servers_used(a) for a in options
        ]
        return max(a for a, score in zip(options, scores, strict=True) if score >= max(scores) * (1 - 1e-9))

    def holding_back(self, base, caps, leaves, drains):
        """``caps`` and ``leaves`` are by class. A drain is (class, waiting, busy, others, last), None for no limit."""
        classes = range(len(self.names))

        def kept(k):
            return tuple(leaves.get(k, 0) if self.use(one_more((0,) * len(classes), k), r) else 0 for r in self.servers)

        def allowed(t, served, more, room):
            """Whether the step from ``served`` to ``more`` keeps the caps and leaves this room."""
            return all(more[k] == served[k] or more[k] <= caps.get(k, math.inf) for k in classes) and all(
                self.use(more, r) == self.use(served, r) or self.use(more, r) + free <= Fraction(at(schedule, t))
                for (r, schedule), free in zip(self.servers.items(), room, strict=True)
            )

        def holds(t, jobs, served, k, waiting, busy, others, last):
            nobody, queues = (0,) * len(classes), [x - a for x, a in zip(jobs, served, strict=True)]
            return (
                queues[k] >= waiting
                and served[k] < caps.get(k, math.inf)
                and allowed(t, nobody, one_more(nobody, k), kept(k))
                and (busy is None or self.servers_used(served) <= busy)
                and (others is None or sum(queues) - queues[k] <= others)
                and self.spec["horizon"] - t > (last or 0)
            )

        def choose(t, jobs, busy):
            served = tuple(busy)
            for k, *limits in drains:
                if holds(t, jobs, served, k, *limits):
                    while served[k] < jobs[k] and allowed(t, served, one_more(served, k), kept(k)):
                        served = one_more(served, k)
                    if holds(t, jobs, served, k, *limits):
                        return served
            for room in sorted({kept(k) for k in classes}):
                options = [
                    more
                    for more in self.feasible(t, jobs, served)
                    if allowed(t, served, more, room) and all(more[k] == served[k] or kept(k) == room for k in classes)
                ]
                served = self.best(base, jobs, options)
            return served

        return choose
