"""Metrics, the report and figures."""
