"""An entry point that stored Gymnasium specs name. The code is in `qenv.envs`."""

from qenv.envs.single import ResourceQueueEnv

__all__ = ["ResourceQueueEnv"]
