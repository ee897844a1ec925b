"""The studies, from Python and from the command line. Each name loads on first use, so importing is instant."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qbench.api.benchmark import benchmark
    from qbench.api.compare import compare
    from qbench.api.fit import fit
    from qbench.api.read_log import read_log
    from qbench.api.replay import replay
    from qbench.api.staff import staff
    from qbench.api.sweep import sweep

__all__ = ["benchmark", "compare", "fit", "read_log", "replay", "staff", "sweep"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'qbench' has no attribute {name!r}")
    return getattr(importlib.import_module(f"qbench.api.{name}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
