"""An agent's policy in another scenario: each state is translated into the nearest of the agent's own."""

import numpy as np

from agents.agent import Agent
from baselines.choice import GREEDY, choose
from qenv.periods.feasibility import room_left
from qenv.periods.policy import BasePolicy
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints, sizes
from qenv.support.errors import InputError, quoted


class Transferred(BasePolicy):
    """Classes are matched by name, and the agent's other classes have no jobs.

    Jobs are counted in shares of the capacity: with twice the servers, two jobs look like one to the agent, and each
    gets half of that one's logit. The choice among the logits is made with the new needs and capacities.
    """

    def __init__(self, agent: Agent, scenario: Scenario) -> None:
        super().__init__(scenario, agent.name)
        known = agent.scenario.names
        if unknown := [name for name in scenario.names if name not in known]:
            raise InputError(
                f"start: the agent knows nothing of {', '.join(map(quoted, unknown))}. Classes are matched by name, "
                f"and its own are {', '.join(map(quoted, known))}. Start from pretrained or from a rule instead"
            )
        self._agent = agent
        self._classes = [known.index(name) for name in scenario.names]
        self._scale = np.maximum(agent.model.max_served[self._classes], 1) / np.maximum(self.model.max_served, 1)
        self._order = np.argsort(-sizes(scenario), kind="stable")

    def _period(self, t: int) -> int:
        """The agent's period with the same time left. Far from the end, one in mid-horizon with the same schedules."""
        trained = self._agent.scenario
        if trained.long_run:
            return t % trained.cycle
        middle = trained.horizon // 2
        left = self.scenario.horizon - t
        if not self.scenario.long_run and (self.scenario.horizon <= trained.horizon or left <= middle):
            return trained.horizon - left
        return min(middle // trained.cycle * trained.cycle + t % trained.cycle, trained.horizon - 1)

    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        # The agent knows only whole counts. Rounding up keeps a single waiting job in sight.
        waiting, in_service = np.zeros((2, len(jobs), self._agent.model.n_classes), dtype=np.int64)
        waiting[:, self._classes] = np.ceil((jobs - busy) * self._scale)
        in_service[:, self._classes] = np.floor(busy * self._scale + 0.5)
        own_logits = self._agent._logits(self._period(t), waiting + in_service, in_service).numpy()
        logits = own_logits[:, self._classes] * self._scale[:, None]
        free = room_left(self.model, np.full(len(jobs), t), busy)
        return busy + choose(self.model, self._order, logits, jobs - busy, free, GREEDY).started
