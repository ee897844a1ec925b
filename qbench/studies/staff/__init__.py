"""Cost and waiting against capacity, and the search for a staffing plan."""
