#!/usr/bin/env python3
"""Writes testdata/: a small made-up chain, the same on every run.

    python3 tools/make_testdata.py [FOLDER]

`chain/` is the chain as cryo would write it in CSV, with its genesis. `expected.jsonl` has each
account's state after every block that changed it, for tests. `labels.csv` names a few accounts.
"""

import copy
import csv
import json
import random
import sys
from dataclasses import dataclass, field
from pathlib import Path

CHAIN_ID = 1337
BLOCKS = 100
CHUNK = 50
ETHER = 10**18
GENESIS_TIME = 1_704_067_200  # 2024-01-01
BLOCK_TIME = 3600
CODE = "0x5f54600101805f555f5260205ff3"


def address(byte: int) -> str:
    return "0x" + f"{byte:02x}" * 20


EXCHANGE, MINER, TOKEN, PHOENIX = address(0xAA), address(0xBB), address(0xCC), address(0xDD)
USERS = [address(byte) for byte in range(1, 9)]


@dataclass
class Account:
    balance: int = 0
    nonce: int = 0
    code: str = "0x"
    storage: dict[int, int] = field(default_factory=dict)


State = dict[str, Account]
Rows = dict[str, list[list[object]]]


def word(number: int) -> str:
    return f"0x{number:064x}"


def transact(state: State, rng: random.Random, block: int, index: int) -> None:
    """One transaction: a payment, a token transfer, or a step in the phoenix's life."""
    sender = EXCHANGE if block < 6 or rng.random() < 0.3 else rng.choice(sorted(set(USERS) & set(state)))
    fee = 21_000 * rng.randrange(10**9, 10**10)
    state[sender].nonce += 1
    state[sender].balance -= fee
    state.setdefault(MINER, Account()).balance += fee
    if index == 0 and block in (20, 70):
        state[PHOENIX] = Account(nonce=1, code=CODE, storage={block: block})
    elif index == 0 and block == 45:
        del state[PHOENIX]
    elif block < 6 or rng.random() < 0.6:
        amount = state[sender].balance * rng.randrange(1, 20) // 1000
        state[sender].balance -= amount
        state.setdefault(rng.choice(USERS + [EXCHANGE] * (block > 5)), Account()).balance += amount
    else:
        state[TOKEN].storage[rng.randrange(4)] = rng.randrange(3) * 500


def record(rows: Rows, before: State, after: State, lead: list[object]) -> None:
    """Adds cryo's rows for one transaction."""
    for name in sorted(before.keys() | after.keys()):
        old, new = before.get(name, Account()), after.get(name, Account())
        came_or_went = (name in before) != (name in after)
        if came_or_went or old.balance != new.balance:
            rows["balance"].append([*lead, name, old.balance, new.balance])
        if came_or_went or old.nonce != new.nonce:
            rows["nonce"].append([*lead, name, old.nonce, new.nonce])
        if old.code != new.code:
            rows["code"].append([*lead, name, old.code, new.code])
        for slot, value in sorted(new.storage.items()):
            if value != old.storage.get(slot, 0):
                rows["storage"].append([*lead, name, word(slot), word(old.storage.get(slot, 0)), word(value)])


def write_csv(path: Path, header: list[str], rows: list[list[object]]) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def write_chunk(folder: Path, rows: Rows, first: int, last: int) -> None:
    for dataset, lines in rows.items():
        values = {"balance": ["from_value_string", "to_value_string"], "storage": ["slot", "from_value", "to_value"]}
        header = ["block_number", "transaction_index", "address", *values.get(dataset, ["from_value", "to_value"])]
        write_csv(folder / f"network_{CHAIN_ID}__{dataset}_diffs__{first:08}_to_{last:08}.csv", header, lines)


def expected_lines(before: State, after: State, block: int) -> list[str]:
    def shown(account: Account) -> dict[str, object]:
        storage = {word(slot): word(value) for slot, value in sorted(account.storage.items()) if value}
        return {"balance": str(account.balance), "nonce": account.nonce, "code": account.code, "storage": storage}

    pairs = ((name, shown(before.get(name, Account())), shown(after.get(name, Account()))) for name in sorted(before.keys() | after.keys()))
    return [json.dumps({"block": block, "address": name, **new}) + "\n" for name, old, new in pairs if old != new]


def main(folder: Path) -> None:
    chain = folder / "chain"
    chain.mkdir(parents=True, exist_ok=True)
    rng = random.Random(1)
    state: State = {EXCHANGE: Account(balance=10_000 * ETHER), TOKEN: Account(nonce=1, code=CODE, storage={0: 1000})}
    alloc = {
        name: {"balance": hex(account.balance), "nonce": hex(account.nonce), "code": account.code,
               "storage": {word(slot): word(value) for slot, value in account.storage.items()}}
        for name, account in state.items()
    }
    (chain / "genesis.json").write_text(json.dumps({"config": {"chainId": CHAIN_ID}, "alloc": alloc}, indent=1) + "\n")

    expected = expected_lines({}, state, 0)
    for first in range(1, BLOCKS, CHUNK):
        rows: Rows = {"balance": [], "nonce": [], "code": [], "storage": []}
        for block in range(first, first + CHUNK):
            start = copy.deepcopy(state)
            for index in range(rng.randrange(block in (1, 20, 45, 70), 4)):
                before = copy.deepcopy(state)
                transact(state, rng, block, index)
                record(rows, before, state, [block, index])
            expected += expected_lines(start, state, block)
        write_chunk(chain, rows, first, first + CHUNK - 1)

    times: list[list[object]] = [[block, word(rng.getrandbits(256)), GENESIS_TIME + BLOCK_TIME * block] for block in range(BLOCKS + 1)]
    write_csv(chain / f"network_{CHAIN_ID}__blocks__{0:08}_to_{BLOCKS:08}.csv", ["block_number", "block_hash", "timestamp"], times)
    (folder / "expected.jsonl").write_text("".join(expected))
    labels: list[list[object]] = [[EXCHANGE, "Big Exchange", "exchange"], [MINER, "Only Miner", "miner"], [TOKEN, "Big Token", "token"]]
    write_csv(folder / "labels.csv", ["address", "name", "kind"], labels)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).resolve().parent.parent / "testdata")
