"""The exceptions and the warning that jaxleak raises. A message names the cause and the cure."""


class JaxleakError(Exception):
    """Base of every error that a user can mend."""


class InputError(JaxleakError, ValueError):
    """A file, array or option cannot be used as given."""


class OutputError(JaxleakError):
    """A result cannot be written where it was asked for."""


class DownloadError(JaxleakError):
    """A published file is not in the cache and could not be fetched."""


class LimitError(InputError):
    """A grid or an event list is larger than jaxleak accepts."""


class JaxleakWarning(UserWarning):
    """The work goes on, but the result needs a second look."""
