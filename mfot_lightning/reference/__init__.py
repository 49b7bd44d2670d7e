"""Exact and grid solvers."""
