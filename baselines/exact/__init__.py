"""Exact dynamic programming: the optimal policy, and the expected cost of any other."""
