"""The refusals that concern one observable, and leave the others alone."""

from cstardb.errors import CstardbError


class UnavailableError(CstardbError):
    """The data do not give this observable. Others may still be fine."""

    def __init__(self, cause: str, remedy: str | None = None) -> None:
        """`remedy` is the work that would supply it."""
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self.remedy = remedy


class NotMeasuredError(UnavailableError):
    """There are no data for it at all."""
