"""Numerical building blocks that know nothing about problems."""
