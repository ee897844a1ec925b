"""Fitting a scenario to a log."""
