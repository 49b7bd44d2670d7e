"""Solvers that need no training: closed forms, quantiles and grids."""
