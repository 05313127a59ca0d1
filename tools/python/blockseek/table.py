"""Rows in Arrow's memory."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow


class Table:
    """Whatever takes Arrow's C stream takes this without a copy, any number of times.

    DuckDB finds it by its variable's name. The `to_` methods need the library that they name.
    """

    def __init__(self, batches: Any) -> None:
        self._batches = batches

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        return self._batches.__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return int(self._batches.num_rows)

    def __repr__(self) -> str:
        return f"<blockseek.Table of {len(self):,} rows: {', '.join(self.column_names)}>"

    @property
    def column_names(self) -> list[str]:
        return list(self._batches.column_names)

    def to_arrow(self) -> pyarrow.Table:
        import pyarrow

        return pyarrow.RecordBatchReader.from_stream(self).read_all()

    def to_polars(self) -> polars.DataFrame:
        import polars

        return polars.DataFrame(self)

    def to_pandas(self) -> pandas.DataFrame:
        """With Arrow's types, since NumPy's would round any column that has a null."""
        import pandas

        return self.to_arrow().to_pandas(types_mapper=cast(Any, pandas.ArrowDtype))
