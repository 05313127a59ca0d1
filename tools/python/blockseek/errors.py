"""What can go wrong, by its cause."""


class Error(Exception):
    """Any failure of blockseek's."""


class NotFoundError(Error, FileNotFoundError):
    """There is no index, or no input file, at the path."""


class SystemRefusalError(Error, OSError):
    """The operating system refused, as for a full disk."""


class ArgumentError(Error, ValueError):
    """An address, a block, a query or another argument makes no sense."""


class InputError(Error, ValueError):
    """A dump cannot be used. The index is as it was."""


class BlockError(Error, LookupError):
    """The block is above the head, or below the oldest kept."""


class UnknownError(Error, LookupError):
    """The answer depends on something that the index was never told."""


class UncertainError(Error, LookupError):
    """The answer depends on a value in a gap or a doubt."""


class CallError(Error):
    """A call reverted, halted, went over a limit, or needs something that differs on its chain."""


class DamagedError(Error):
    """The files are damaged, another program's, or of a later release."""


class Caveat(UserWarning):
    """Something that limits an answer, or that looks like a mistake."""
