"""Counts of jobs, period by period: the dynamics, feasibility, policies and the simulator."""
