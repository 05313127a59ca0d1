"""Saves cryo's Parquet again as DuckDB, Polars and pandas would, one folder for each way.

    resave.py SOURCE_FOLDER TARGET_FOLDER
"""

import sys
from collections.abc import Callable
from pathlib import Path

import duckdb
import pandas
import polars

Save = Callable[[Path, Path], object]


def with_duckdb(select: str, options: str) -> Save:
    return lambda source, target: duckdb.sql(f"COPY (SELECT {select} FROM '{source}' ORDER BY hash(address, transaction_hash)) TO '{target}' ({options})")


def with_polars(compression: str) -> Save:
    def save(source: Path, target: Path) -> None:
        frame = polars.read_parquet(source).drop("^.*_binary$", strict=False).reverse()
        frame.select(reversed(frame.columns)).cast({"block_number": polars.Int64}).write_parquet(target, compression=compression, row_group_size=100)

    return save


def with_pandas(source: Path, target: Path) -> None:
    frame = pandas.read_parquet(source).sample(frac=1, random_state=1).astype({"block_number": "float64", "transaction_index": "int16"})
    frame.astype({name: "float64" for name in frame if name.endswith("_string")}).to_parquet(target, data_page_version="2.0")


def with_balances(column: str) -> Save:
    def save(source: Path, target: Path) -> None:
        balances = ", ".join(column.format(side) for side in ["from_value", "to_value"])
        select = f"block_number, transaction_index, address, {balances}" if "balance" in source.name else "*"
        with_duckdb(select, "FORMAT parquet, PARQUET_VERSION v2")(source, target)

    return save


WAYS: dict[str, Save] = {
    "duckdb": with_duckdb("* REPLACE (block_number::BIGINT AS block_number, hex(address) AS address)", "FORMAT parquet"),
    "duckdb-hex": with_balances("hex({0}_binary) AS {0}_binary"),
    "duckdb-blob": with_balances("{0}_string::BLOB AS {0}_string"),
    "duckdb-csv": with_duckdb("*", "FORMAT csv"),
    "duckdb-json": with_duckdb("*", "FORMAT json"),
    "duckdb-decimal": with_balances("{0}_string::DECIMAL(38, 0) AS {0}_string"),
    "pandas": with_pandas,
    **{f"polars-{compression}": with_polars(compression) for compression in ["uncompressed", "snappy", "gzip", "brotli", "lz4", "zstd"]},
}

if __name__ == "__main__":
    for way, save in WAYS.items():
        folder = Path(sys.argv[2]) / way
        folder.mkdir(parents=True)
        for source, letter in zip(sorted(Path(sys.argv[1]).iterdir()), "abcd"):
            save(source, folder / f"{letter}.data")
