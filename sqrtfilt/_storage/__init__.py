"""Copies, pickles and saved files."""
