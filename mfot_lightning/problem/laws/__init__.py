"""The laws that a population can have at an end."""
