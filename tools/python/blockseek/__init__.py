"""An embedded history index for Ethereum-style state, with tables in Arrow.

>>> index = blockseek.open("db", create=True)
>>> index.ingest("cryo-files/")
>>> index.accounts_at(addresses, blocks).to_polars()
"""

from ._native import Index, __version__, open
from .errors import (
    ArgumentError,
    BlockError,
    CallError,
    Caveat,
    DamagedError,
    Error,
    InputError,
    NotFoundError,
    SystemRefusalError,
    UncertainError,
    UnknownError,
)
from .table import Table

__all__ = [
    "ArgumentError",
    "BlockError",
    "CallError",
    "Caveat",
    "DamagedError",
    "Error",
    "Index",
    "InputError",
    "NotFoundError",
    "SystemRefusalError",
    "Table",
    "UncertainError",
    "UnknownError",
    "__version__",
    "open",
]
