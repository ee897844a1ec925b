"""The public functions. Each checks its arguments, runs a study, and returns a result that can show itself."""
