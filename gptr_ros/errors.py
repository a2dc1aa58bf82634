"""The package's exceptions. Only the command line and the nodes turn them into messages."""


class GptrError(Exception):
    """Base of every error raised on purpose. Its text names the cause and the remedy."""


class InputError(GptrError, ValueError):
    """A recording, file, setting or argument that cannot be used."""


class MessageError(InputError):
    """One message that cannot be used. The rest of its stream may be fine."""


class EstimationError(GptrError):
    """The input was readable, but no trajectory explains it."""
