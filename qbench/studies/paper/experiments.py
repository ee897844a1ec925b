"""Every experiment, by its figure's number."""

from qbench.studies.paper import long_horizon, our_own, short_horizon

EXPERIMENTS = {
    experiment.number: experiment
    for experiment in sorted(
        (*short_horizon.EXPERIMENTS, *long_horizon.EXPERIMENTS, *our_own.EXPERIMENTS), key=lambda e: e.number
    )
}
