"""The exceptions and the warning that jaxleak raises. A message says what to change."""


class JaxleakError(Exception):
    """The base class of every error that a user can correct."""


class InputError(JaxleakError, ValueError):
    """A file, array or option cannot be used as given."""


class OutputError(JaxleakError):
    """A result cannot be written where it was asked for.

    This includes a file that exists, without `overwrite`, and any input under any name or link. In
    Python, an input is any file that jaxleak has read in this process, except an earlier result
    that the new one did not use.
    """


class DownloadError(JaxleakError):
    """A published file is not in the cache and could not be fetched."""


class LimitError(InputError):
    """A grid or an event list is larger than jaxleak accepts."""


class JaxleakWarning(UserWarning):
    """The work goes on, but the result needs a second look."""
