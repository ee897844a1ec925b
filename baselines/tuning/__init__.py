"""Searching for rules at their best, so that learned policies have rivals worth beating."""
