"""Job-level policies, as a user would write them."""

import numpy as np


class FirstFit:
    def start(self, state):
        free, chosen = state.free.copy(), []
        for job, need in enumerate(state.waiting.need):
            if (need <= free).all():
                free -= need
                chosen.append(job)
        return chosen


class Easy:
    """For one resource, and jobs that all have a request."""

    def start(self, state):
        free, chosen, shadow, extra = state.free[0], [], None, 0
        running = state.running
        ends = list(zip(np.maximum(running.request - running.elapsed, 0), running.need[:, 0], strict=True))
        for job, (need, request) in enumerate(zip(state.waiting.need[:, 0], state.waiting.request, strict=True)):
            if need > free and shadow is None:
                shadow = min(t for t, _ in ends if free + sum(n for end, n in ends if end <= t) >= need)
                extra = free + sum(n for end, n in ends if end <= shadow) - need
            elif need <= free and (shadow is None or request <= shadow or need <= extra):
                extra -= need if shadow is not None and request > shadow else 0
                free -= need
                ends.append((request, need))
                chosen.append(job)
        return chosen


class Spy(FirstFit):
    def __init__(self):
        self.states = []

    def start(self, state):
        self.states.append(state)
        return super().start(state)


class Answers:
    def __init__(self, answer):
        self.answer = answer

    def start(self, state):
        return self.answer(state)
