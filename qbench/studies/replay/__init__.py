"""The logged jobs under each policy: their figures, their differences, and what to adopt."""
