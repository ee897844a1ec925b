"""An entry point that stored Gymnasium specs name. The code is in `qenv.envs`."""

from qenv.envs.vector import ResourceQueueVectorEnv

__all__ = ["ResourceQueueVectorEnv"]
