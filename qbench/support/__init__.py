"""What every room of qbench shares: progress, paths and CSV files."""
