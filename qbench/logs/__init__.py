"""From a log of admissions or cluster jobs to a scenario, and replaying the logged jobs."""
