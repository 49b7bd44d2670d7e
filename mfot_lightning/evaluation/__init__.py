"""Metrics, the report, its checks and the lower bound."""
