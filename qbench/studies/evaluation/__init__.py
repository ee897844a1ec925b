"""What a system leads to under a policy. Every evaluator gives the same `Outcome`, from counts or from single jobs."""
