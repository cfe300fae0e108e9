"""Least squares with global, local and segment parameters, by block elimination."""
