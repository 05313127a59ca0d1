"""DuckDB's side of the benchmark: load cryo's Parquet into sorted tables, then answer seeks.

    duckdb_peer.py PARQUET_FOLDER DATABASE SEEKS_CSV THREADS

Prints the load's seconds, and the sum of the seeks' blocks, each plus one.
"""

import sys
import time

import duckdb

DATASETS = {
    "balance": "from_value_binary, to_value_binary",
    "nonce": "from_value, to_value",
    "code": "from_value, to_value",
    "storage": "slot, from_value, to_value",
}


def load(connection: duckdb.DuckDBPyConnection, folder: str) -> float:
    started = time.perf_counter()
    for dataset, values in DATASETS.items():
        connection.execute(
            f"CREATE TABLE {dataset} AS SELECT address, block_number, transaction_index, {values} "
            "FROM read_parquet(?) ORDER BY address, block_number",
            [f"{folder}/*__{dataset}_diffs__*.parquet"],
        )
    connection.execute("CHECKPOINT")
    return time.perf_counter() - started


def checksum(connection: duckdb.DuckDBPyConnection, seeks: str) -> int:
    changes = " UNION ALL ".join(f"SELECT address, block_number FROM {dataset}" for dataset in DATASETS)
    (total,) = connection.execute(
        "WITH seeks AS (SELECT unhex(address) AS address, block FROM read_csv(?, "
        "columns = {'address': 'VARCHAR', 'block': 'UINTEGER'}, header = false)), "
        f"changes AS (SELECT * FROM ({changes}) WHERE address IN (SELECT address FROM seeks)) "
        "SELECT sum(block_number::BIGINT + 1) FROM seeks ASOF JOIN changes "
        "ON seeks.address = changes.address AND seeks.block <= changes.block_number",
        [seeks],
    ).fetchall()[0]
    return int(total)


def main(folder: str, database: str, seeks: str, threads: str) -> None:
    with duckdb.connect(database, config={"threads": threads}) as connection:
        connection.execute("SET enable_progress_bar = false")
        print(load(connection, folder), checksum(connection, seeks), duckdb.__version__)


if __name__ == "__main__":
    main(*sys.argv[1:])
