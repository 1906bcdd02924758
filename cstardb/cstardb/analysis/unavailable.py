"""The refusals that concern one observable, and leave the others alone."""

from cstardb.errors import CstardbError


class UnavailableError(CstardbError):
    """The data do not give this observable. Others may still be fine."""


class NotMeasuredError(UnavailableError):
    """There are no data for it at all."""
