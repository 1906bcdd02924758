"""Failures that a user can act on. Their messages are shown as they are."""


class ComputeError(Exception):
    """A computation cannot give a trustworthy result."""


class FormatError(ComputeError):
    """A file is not what it should be. The message names the file and the cause."""


class InstabilityError(ComputeError):
    """The steps of an integrator are so long that its result is meaningless."""


class ConvergenceError(ComputeError):
    """An iteration did not reach its tolerance."""
