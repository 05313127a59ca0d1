"""An as-of join in Python: blockseek's `accounts_at` beside DuckDB's ASOF JOIN.

    join.py INDEX PARQUET_FOLDER DATABASE THREADS ROUNDS PAIRS_CSV...

Prints a line for each file of pairs: a JSON object of each contender's seconds.
"""

import json
import sys
import time
from collections.abc import Callable

import blockseek
import duckdb
import pyarrow

# One row for each block that changed a balance. HUGEINT has no cast from hex, so it takes two.
LOAD = """
CREATE TABLE balances AS
SELECT address, block,
    (('0x' || digits[33:48])::UBIGINT::HUGEINT << 64) + ('0x' || digits[49:64])::UBIGINT AS balance
FROM (
    SELECT address, block_number AS block,
        hex(arg_max(to_value_binary, transaction_index)) AS digits
    FROM read_parquet(?) GROUP BY ALL
) ORDER BY address, block
"""
PAIRS = """
SELECT row_number() OVER () AS place, unhex(address) AS address, block
FROM read_csv(?, columns = {'address': 'VARCHAR', 'block': 'UINTEGER'}, header = false)
"""
# DuckDB is spared putting the rows back in order, and every column but the balance.
JOIN = """
SELECT place, coalesce(balance, 0) AS balance FROM pairs ASOF LEFT JOIN balances
ON pairs.address = balances.address AND pairs.block >= balances.block
"""


def race(
    index: blockseek.Index, duck: duckdb.DuckDBPyConnection, path: str, rounds: int
) -> dict[str, list[float]]:
    pairs = duck.sql(PAIRS, params=[path]).to_arrow_table()
    duck.execute("CREATE OR REPLACE TEMP TABLE pairs AS FROM pairs")
    contenders: dict[str, Callable[[], pyarrow.Table]] = {
        "blockseek": lambda: index.accounts_at(pairs["address"], pairs["block"]).to_arrow(),
        "DuckDB": lambda: duck.sql(JOIN).to_arrow_table(),
    }
    ours, theirs = (join() for join in contenders.values())
    if not ours["balance"].equals(theirs.sort_by("place")["balance"]):
        sys.exit(f"blockseek and DuckDB give other balances for {path}")
    seconds: dict[str, list[float]] = {who: [] for who in contenders}
    for _ in range(rounds):
        for who, join in contenders.items():
            started = time.perf_counter()
            join()
            seconds[who].append(time.perf_counter() - started)
    duck.execute("DROP TABLE pairs")
    return seconds


def main(index: str, folder: str, database: str, threads: str, rounds: str, *pairs: str) -> None:
    with duckdb.connect(database, config={"threads": threads}) as duck:
        duck.execute("SET enable_progress_bar = false")
        duck.execute(LOAD, [f"{folder}/*__balance_diffs__*.parquet"])
        duck.execute("CHECKPOINT")
        for path in pairs:
            print(json.dumps(race(blockseek.open(index), duck, path, int(rounds))))


if __name__ == "__main__":
    main(*sys.argv[1:])
