"""The model: scenarios, the Gymnasium environments and the simulator.

Importing this package registers ``ResourceQueue-v0``, ``ResourceQueueJobs-v0`` and ``ResourceQueueReplay-v0``.
"""

import gymnasium

from qenv.envs.adapter import as_policy
from qenv.envs.masked import MaskedObservation
from qenv.envs.single import ResourceQueueEnv
from qenv.envs.vector import ResourceQueueVectorEnv
from qenv.envs.wrappers import ConfigurationActions
from qenv.events.job_state import JobPolicy, JobState
from qenv.periods.observation import observe
from qenv.periods.policy import Policy
from qenv.periods.simulation import Simulation, simulate
from qenv.scenario.catalog import builtin_scenarios, load_scenario
from qenv.scenario.generator import random_scenario
from qenv.scenario.keys import Scenario
from qenv.support.errors import InfeasibleActionError, InputError, ResultWarning, TooLargeError, UnstableError
from qenv.support.threads import set_threads

__all__ = [
    "ConfigurationActions",
    "InfeasibleActionError",
    "InputError",
    "JobPolicy",
    "JobState",
    "MaskedObservation",
    "Policy",
    "ResourceQueueEnv",
    "ResourceQueueVectorEnv",
    "ResultWarning",
    "Scenario",
    "Simulation",
    "TooLargeError",
    "UnstableError",
    "as_policy",
    "builtin_scenarios",
    "load_scenario",
    "observe",
    "random_scenario",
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
# Only qbench reads logs. Gymnasium imports it when the environment is made.
gymnasium.register(
    "ResourceQueueReplay-v0",
    entry_point="qbench.api.log_env:LogEnv",
    order_enforce=False,
    disable_env_checker=True,
)
gymnasium.register(
    "ResourceQueueJobs-v0",
    entry_point="qbench.api.log_env:LogJobsEnv",
    order_enforce=False,
    disable_env_checker=True,
)
