"""Single jobs in continuous time: the replay engine."""
