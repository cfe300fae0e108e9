"""Cholesky factors and packed triangles."""
