"""Checkpoints, exported controls, and problems as plain data or YAML."""
