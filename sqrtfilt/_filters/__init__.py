"""Stepped Kalman filters and sequential least squares, in three square-root forms."""
