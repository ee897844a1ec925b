"""How studies tell of their progress without printing."""

from collections.abc import Callable

Progress = Callable[[str, float | None], None]  # What is being done, and the share of it that is finished.


def quiet(task: str, share: float | None) -> None:
    pass
