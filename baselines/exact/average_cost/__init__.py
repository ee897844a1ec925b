"""The exact solver for the long-run average cost. Start at `solver.py`."""
