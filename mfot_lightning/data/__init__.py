"""Batches for the three methods."""
