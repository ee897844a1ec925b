"""From a file or a table to jobs. Formats and their conventions live here, and nowhere else."""
