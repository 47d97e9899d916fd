"""The errors that selfcal raises on purpose. Each message names the cause and the remedy."""

__all__ = ["DataError", "SelfcalError", "UsageError"]


class SelfcalError(Exception):
    """Base of every deliberate error."""


class DataError(SelfcalError, ValueError):
    """The data cannot be used, read or written. The command line exits with 1."""


class UsageError(SelfcalError, ValueError):
    """The call is wrong, whatever the data. The command line exits with 2."""


def first_line(error: BaseException) -> str:
    """Give the gist of another library's error, to quote in one of ours."""
    return (getattr(error, "strerror", None) or str(error).strip() or type(error).__name__).splitlines()[0]
