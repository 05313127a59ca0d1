"""The manual's Spark examples, in local mode, against the balances that the sample was made with.

It needs Java and the installed package. BLOCKSEEK names the binary, where it is not on PATH.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from pyspark.sql import SparkSession

REPOSITORY = Path(__file__).parents[2]
BLOCKSEEK = os.environ.get("BLOCKSEEK", "blockseek")
HEAD = 100
EXPORT, JOIN = re.findall(
    r"```python\n(.*?)```", (REPOSITORY / "docs/clusters.md").read_text(), re.S
)


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("spark"))
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        subprocess.run([BLOCKSEEK, "ingest", "db", REPOSITORY / "testdata/chain"], check=True)
        subprocess.run([BLOCKSEEK, "export", "db", "lake/", "--blocks-per-file", "30"], check=True)
        builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
        with builder.config("spark.sql.shuffle.partitions", "2").getOrCreate() as session:
            yield session


@pytest.fixture(scope="module")
def truth():
    """Each address's balance after each block."""
    text = (REPOSITORY / "testdata/expected.jsonl").read_text()
    lines = [json.loads(line) for line in text.splitlines()]
    now, balances = {line["address"]: 0 for line in lines}, {}
    for block in range(HEAD + 1):
        now |= {it["address"]: int(it["balance"]) for it in lines if it["block"] == block}
        balances |= {(address, block): wei for address, wei in now.items()}
    # A float could not hold these exactly.
    assert any(float(wei) != wei for wei in balances.values())
    return balances


def test_an_export_gives_exact_balances(spark, truth):
    names = {"spark": spark}
    exec(EXPORT, names)
    found = {row.address: row.wei for row in names["latest"].collect() if row.wei}
    assert found == {at: wei for (at, block), wei in truth.items() if block == HEAD and wei}


def test_workers_open_the_index_for_an_as_of_join(spark, truth):
    trades = spark.createDataFrame(list(truth), "address string, block long").repartition(4)
    names = {"trades": trades}
    exec(JOIN, names)
    assert {(row.address, row.block): row.wei for row in names["joined"].collect()} == truth
