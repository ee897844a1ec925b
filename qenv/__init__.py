"""The model: scenarios, the Gymnasium environments and the simulator.

Importing this package registers ``ResourceQueue-v0``.
"""

import gymnasium

from qenv.adapter import as_policy
from qenv.catalog import builtin_scenarios, load_scenario
from qenv.env import ResourceQueueEnv
from qenv.errors import InfeasibleActionError, InputError, ResultWarning, TooLargeError
from qenv.observation import observe
from qenv.policy import Policy
from qenv.scenario import Scenario
from qenv.simulation import Simulation, simulate
from qenv.threads import set_threads
from qenv.vector import ResourceQueueVectorEnv
from qenv.wrappers import ConfigurationActions

__all__ = [
    "ConfigurationActions",
    "InfeasibleActionError",
    "InputError",
    "Policy",
    "ResourceQueueEnv",
    "ResourceQueueVectorEnv",
    "ResultWarning",
    "Scenario",
    "Simulation",
    "TooLargeError",
    "as_policy",
    "builtin_scenarios",
    "load_scenario",
    "observe",
    "set_threads",
    "simulate",
]

# No wrappers: they would hide action_masks(), and the environment guards its own call order.
gymnasium.register(
    "ResourceQueue-v0",
    entry_point="qenv.env:ResourceQueueEnv",
    vector_entry_point="qenv.vector:ResourceQueueVectorEnv",
    order_enforce=False,
    disable_env_checker=True,
)
