"""Failures that a user can act on. Their messages are shown as they are."""


class ComputeError(Exception):
    """A computation cannot give a trustworthy result."""


class FormatError(ComputeError):
    """A file is not what it should be. The message names the file and the cause."""


class FileFault(ComputeError):
    """The cause of a FormatError, found by code that does not know the file's name."""


class NoGaugeField(FileFault):
    """A sound file in the format of configurations holds something else."""


class WrongBoundaries(FileFault):
    """The links of a sound file do not fit the boundaries that they are read with."""

    def __init__(self, finding: str) -> None:
        super().__init__(f"{finding}. It needs an ensemble with its own boundaries")
        self.finding = finding


class InstabilityError(ComputeError):
    """The steps of an integrator are so long that its result is meaningless."""


class ConvergenceError(ComputeError):
    """An iteration did not reach its tolerance."""


class TooSlowError(ComputeError):
    """A solver has given up, so that another one can take over."""
