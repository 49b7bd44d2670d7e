"""Annealing, evaluation and figures during training."""
