"""An entry point that stored Gymnasium specs name. The code is in `qenv.envs`."""

from qenv.envs.wrappers import ConfigurationActions

__all__ = ["ConfigurationActions"]
