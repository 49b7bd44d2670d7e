"""Schrödinger bridges between clouds of points, by a likelihood that needs no simulation."""
