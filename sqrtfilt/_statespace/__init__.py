"""Filters and smoothers over whole series, with the loop over time in C."""
