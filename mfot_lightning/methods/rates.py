"""The learning rate of the PDE methods over a run."""

#: The rate is level for one period, and halves in each of so many more.
_HALVINGS = 6
#: Iterations over which the rate rises at first, while the optimisers gather their statistics.
_RAMP = 50
#: With fewer iterations, a period is shorter than the ramp, so that no rate has time to act.
LEAST_ITERATIONS = (_HALVINGS + 1) * _RAMP


def falling(iteration: int, used: float) -> float:
    """The share of the full rate, once the share `used` of the run has gone."""
    halvings = (_HALVINGS + 1) * used - 1
    return 0.5 ** max(0.0, halvings) * min(1, (iteration + 1) / _RAMP)
