"""A Schrödinger bridge between clouds of points, fitted by a likelihood with no simulation."""
