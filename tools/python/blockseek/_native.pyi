import datetime
import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Protocol, Self, SupportsIndex, TypeAlias, TypedDict, final

from .table import Table

__all__ = ["Index", "__version__", "open"]
__version__: str

class _ArrowArray(Protocol):
    def __arrow_c_array__(self, requested_schema: Any = None) -> object: ...

class _ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...

_Path: TypeAlias = str | os.PathLike[str]
_Address: TypeAlias = str | bytes
_Block: TypeAlias = SupportsIndex | str | bytes | datetime.date
_Slot: TypeAlias = SupportsIndex | str | bytes
_Arrow: TypeAlias = _ArrowArray | _ArrowStream
_Addresses: TypeAlias = _Address | Iterable[_Address | None] | _Arrow
_Blocks: TypeAlias = _Block | Iterable[_Block | None] | _Arrow
_Every: TypeAlias = SupportsIndex | str
_Slots: TypeAlias = _Slot | Iterable[_Slot | None] | _Arrow

class _Status(TypedDict):
    first_block: int | None
    oldest_block: int | None
    head: int | None
    base_block: int | None
    pruned: bool
    chain_id: int | None
    tracked: list[str]
    accounts: int
    changes: int
    storage_changes: int
    gaps: int
    doubts: int
    proved_block: int | None

class _Summary(TypedDict):
    blocks: int
    skipped_blocks: int
    changes: int
    storage_changes: int
    gaps: int
    doubts: int
    transactions: int
    gas: int
    head_hash: str | None

class _Change(TypedDict):
    block: int
    op: Literal["C", "U", "D"]

class _Account(TypedDict):
    exists: bool | None
    balance: int | None
    nonce: int | None
    code_hash: str | None
    uncertain: list[str]

class _SlotValue(TypedDict):
    value: str | None
    uncertain: list[str]

class _TokenBalance(TypedDict):
    balance: int | None
    decimals: int | None
    symbol: str | None
    uncertain: list[str]

def open(
    path: _Path, *, create: bool = False, read_only: bool = False, fill_from: str | None = None
) -> Index: ...

@final
class Index:
    def __enter__(self) -> Self: ...
    def __exit__(self, *_exception: object) -> None: ...
    def close(self) -> None: ...
    def status(self) -> _Status: ...
    def ingest(
        self,
        *paths: _Path | Iterable[_Path],
        genesis: _Path | None = None,
        state: _Path | None = None,
        state_block: int | None = None,
        chain: _Path | None = None,
        only: _Addresses | None = None,
        blocks: tuple[int, int] | None = None,
        memory: int | str | None = None,
        strict: bool = False,
        check_roots: bool = True,
        to: int | None = None,
        transaction_hashes: bool = True,
    ) -> _Summary: ...
    def seek(
        self,
        address: _Address,
        block: _Block,
        *,
        slot: _Slot | None = None,
        op: str | None = None,
        back: bool = False,
    ) -> _Change | None: ...
    def account(self, address: _Address, block: _Block | None = None) -> _Account: ...
    def slot(self, address: _Address, slot: _Slot, block: _Block | None = None) -> _SlotValue: ...
    def code(self, address: _Address, block: _Block | None = None) -> bytes: ...
    def token_balance(
        self, address: _Address, token: _Address, block: _Block | None = None
    ) -> _TokenBalance: ...
    def call(
        self,
        contract: _Address,
        function: str | bytes,
        *arguments: object,
        block: _Block | None = None,
        caller: _Address | None = None,
    ) -> Any: ...
    def accounts_at(self, addresses: _Addresses, blocks: _Blocks) -> Table: ...
    def slots_at(self, addresses: _Addresses, slots: _Slots, blocks: _Blocks) -> Table: ...
    def seeks_at(
        self,
        addresses: _Addresses,
        blocks: _Blocks,
        *,
        slots: _Slots | None = None,
        op: str | None = None,
        back: bool = False,
    ) -> Table: ...
    def history(
        self,
        address: _Address,
        *,
        slot: _Slot | None = None,
        start: _Block | None = None,
        end: _Block | None = None,
        op: str | None = None,
        reverse: bool = False,
        limit: int | None = None,
        every: _Every | None = None,
        zone: str | None = None,
    ) -> Table: ...
    def token_history(
        self,
        address: _Address,
        token: _Address,
        *,
        start: _Block | None = None,
        end: _Block | None = None,
        every: _Every | None = None,
        zone: str | None = None,
    ) -> Table: ...
    def call_history(
        self,
        contract: _Address,
        function: str | bytes,
        *arguments: object,
        start: _Block | None = None,
        end: _Block | None = None,
        caller: _Address | None = None,
        every: _Every | None = None,
        zone: str | None = None,
    ) -> Table: ...
    def changes(
        self,
        start: _Block,
        end: _Block | None = None,
        *,
        storage: bool = False,
        address: _Address | None = None,
    ) -> Table: ...
    def balances(
        self,
        addresses: _Addresses | Mapping[str, str | None] | _Path,
        tokens: _Addresses | _Path | None = None,
        *,
        block: _Block | None = None,
        every: _Every | None = None,
        start: _Block | None = None,
        end: _Block | None = None,
        zone: str | None = None,
        nonzero: bool = False,
    ) -> Table: ...
    def diff(
        self,
        start: _Block,
        end: _Block,
        *,
        address: _Address | None = None,
        layout: _Path | None = None,
    ) -> Table: ...
    def find(self, query: str, block: _Block | None = None) -> Table: ...
