"""Backfilling: EASY, and the same in other orders of the queue."""
