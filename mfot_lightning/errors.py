"""The errors that users can act on. Each message gives the cause and the fix."""


class MFOTError(Exception):
    """Base class of this package's errors."""


class ProblemError(MFOTError, ValueError):
    """A problem, a data file or an option is not valid."""


class UnsupportedProblemError(ProblemError):
    """The problem is valid, but this solver cannot take it."""


class CheckpointError(MFOTError, ValueError):
    """A checkpoint cannot be written or opened."""


class NonFiniteLossError(MFOTError, FloatingPointError):
    """Training produced NaN or infinity."""
