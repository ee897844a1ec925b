"""A staffing study as tables, sentences, data, a plot and a page."""
