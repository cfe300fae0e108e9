"""Least squares over every window of a series."""
