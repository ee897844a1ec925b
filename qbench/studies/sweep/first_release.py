"""Finding the cells that release 1.0.0 finished, and whose results still hold."""

from collections.abc import Mapping, Sequence

from baselines import grading, registry
from qbench.studies.sweep.cells import Cell, Row, digest, is_exact, usual_episodes, varied
from qenv.scenario.model import model_of, whole_sizes

_RELEASE = "1.0.0"


def earlier_rows(cells: Sequence[Cell], rows: Mapping[str, Row]) -> dict[str, Row]:
    """By each cell's key today. That release's keys depended on the order of the grid, which its rows show."""
    grid = cells[0].point
    orders = {tuple(key for key in row if key in grid) for row in rows.values() if row.get("release") == _RELEASE}
    found = {}
    for order in orders:
        for cell in cells if len(order) == len(grid) else ():
            point = {key: cell.point[key] for key in order}
            row = rows.get(digest([cell.setup.identity(_RELEASE), point, cell.seed]), {})
            if row.get("status") == "ok" and _still_holds(cell, row):
                found[cell.key] = row
    return found


def _still_holds(cell: Cell, row: Row) -> bool:
    if "servers" in cell.point and any(key.startswith("servers.") for key in cell.point):
        return False  # Their order decided the scenario.
    scenario = varied(cell.setup.scenario, cell.point)
    model = model_of(scenario)
    if is_exact(scenario, cell.setup.method) != (row["reference_kind"] == grading.OPTIMAL):
        return False  # The free memory had a say.
    if cell.setup.policy in registry.SEARCHES:
        return False  # Tuning chose otherwise between exact and simulated costs.
    if "episodes" in row and row["episodes"] != (cell.setup.episodes or usual_episodes(scenario)):
        return False  # Slow decisions now mean fewer episodes.
    if model.need.max() > 1e6:
        return False  # A need times a queue could overflow.
    most_used = sum(size * int(most) for size, most in zip(whole_sizes(scenario), model.max_served, strict=True))
    return cell.setup.policy != "idle-avoid" or most_used < 1e4  # Past that, one float could not hold both objectives.
