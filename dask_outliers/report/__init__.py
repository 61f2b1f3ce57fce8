"""Plots and the HTML report. matplotlib and jinja2 are imported on first use."""
