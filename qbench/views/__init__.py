"""Results as tables, words, JSON, plots and pages."""
