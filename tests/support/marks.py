import pytest


def slow_except(cases, *kept):
    """The cases as parameters, of which `make test` runs only those in `kept`."""
    assert all(case in cases for case in kept)
    return [pytest.param(case, marks=[] if case in kept else pytest.mark.slow) for case in cases]
