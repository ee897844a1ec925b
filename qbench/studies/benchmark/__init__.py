"""One method on a frozen suite of scenarios, scored beside the stored baselines. Start at `study.py`."""
