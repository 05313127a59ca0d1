"""Tables, as Polars, pandas and DuckDB take them."""

import datetime
import json
import random
from collections import defaultdict

import blockseek
import duckdb
import numpy
import pandas
import polars
import pyarrow
import pytest

pytestmark = pytest.mark.filterwarnings("error", "ignore:the index begins:blockseek.Caveat")

A, B, D = ("0x" + byte * 20 for byte in ("aa", "bb", "dd"))
WETH = "0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2"


def in_each_library(table, column):
    columns = {
        "polars": polars.DataFrame(table)[column].to_list(),
        "pandas": [None if it is pandas.NA else it for it in table.to_pandas()[column]],
        "duckdb": [it for (it,) in duckdb.from_arrow(table).select(column).fetchall()],
    }
    assert not any(isinstance(it, float) for values in columns.values() for it in values)
    return {
        name: [it if it is None else int(it) for it in values] for name, values in columns.items()
    }


def everywhere(values):
    return dict.fromkeys(["polars", "pandas", "duckdb"], values)


def rows(table):
    return table.to_arrow().to_pylist()


def traced_balances(folder):
    """Each address's balance after each block, straight from the node's replies."""
    after = {}
    for block in (17_073_191, 17_073_192):
        (path,) = folder.glob(f"*{block}*")
        for transaction in json.loads(path.read_text())["result"]:
            for address, diff in transaction["stateDiff"].items():
                if (change := diff["balance"]) != "=":
                    value = change["*"]["to"] if "*" in change else change.get("+", "0x0")
                    after[address.lower(), block] = int(value, 16)
    return after


def test_mainnet_balances_are_exact_in_all_three_libraries(index, mainnet):
    with pytest.warns(blockseek.Caveat, match="traces omit block rewards"):
        index.ingest(mainnet / "cryo-parquet")
    weth = index.accounts_at([WETH, WETH, A], [17_073_190, 17_073_191, 17_073_191])
    assert in_each_library(weth, "balance") == everywhere(
        [3736034016772793911884275, 3736032948985106527130416, None]
    )
    traced = traced_balances(mainnet / "statediff")
    assert len(traced) == 354
    found = index.accounts_at(*zip(*traced, strict=True))
    assert in_each_library(found, "balance") == everywhere(list(traced.values()))
    assert len(index.changes(17_073_191)) == 232
    assert len(index.changes(17_073_191, 17_073_192, storage=True)) == 301 + 440


def test_cryos_own_columns_join(index, mainnet):
    with pytest.warns(blockseek.Caveat, match="traces omit block rewards"):
        index.ingest(mainnet / "cryo-parquet")
    diffs = polars.read_parquet(sorted((mainnet / "cryo-parquet").glob("*balance_diffs*")))
    last = diffs.sort("transaction_index").group_by("address", "block_number").last()
    joined = last.hstack(index.accounts_at(last["address"], last["block_number"]).to_polars())
    assert joined["balance"].cast(polars.String).to_list() == joined["to_value_string"].to_list()


def test_a_join_agrees_with_a_naive_one_across_batches(load, index):
    rng, lines, known = random.Random(1), [], defaultdict(dict)
    addresses = [f"0x{rng.getrandbits(160):040x}" for _ in range(30)]
    for block in range(1, 60):
        for address in rng.sample(addresses, 5):
            known[address][block] = rng.getrandbits(120) + 1
            value = hex(known[address][block])
            lines.append(
                {"block": block, "address": address, "balance": value, "storage": {"0x7": value}}
            )
    load(lines)
    pairs = [(rng.choice(addresses), rng.randrange(1, 60)) for _ in range(70_000)]
    asked, blocks = zip(*pairs, strict=True)
    earlier = [max((it for it in known[at] if it <= block), default=None) for at, block in pairs]
    later = [min((it for it in known[at] if it >= block), default=None) for at, block in pairs]
    values = [known[at].get(block) for at, block in zip(asked, earlier, strict=True)]

    assert in_each_library(index.accounts_at(asked, blocks), "balance") == everywhere(values)
    slots = index.slots_at(asked, 7, blocks).to_polars()["value"]
    assert [it and int(it, 16) for it in slots] == values
    assert in_each_library(index.seeks_at(asked, blocks), "block") == everywhere(later)
    back = index.seeks_at(asked, blocks, slots=7, back=True)
    assert in_each_library(back, "block") == everywhere(earlier)


RAW = [bytes.fromhex(A[2:]), None, bytes.fromhex(B[2:])]
TEXT = [A, None, B]
TIMES = [datetime.datetime(2024, 1, 1, 5), datetime.datetime(2024, 1, 1, 6), None]


@pytest.mark.parametrize(
    "addresses",
    [
        TEXT,
        RAW,
        numpy.array(TEXT),
        pyarrow.array(RAW, pyarrow.binary(20)),
        pyarrow.chunked_array([TEXT[:1], [], TEXT[1:]]),
        pyarrow.array([B, *TEXT]).slice(1),
        polars.Series(RAW),
        polars.Series(TEXT, dtype=polars.Categorical),
        polars.DataFrame({"address": TEXT}),
        pandas.Series(TEXT),
        pandas.Series(RAW),
    ],
    ids=lambda it: type(it).__name__,
)
def test_any_kind_of_address_column(chain, addresses):
    expected = [chain.account(A, 5), dict.fromkeys(chain.account(A)), chain.account(B, 7)]
    assert rows(chain.accounts_at(addresses, [5, 6, 7])) == expected


@pytest.mark.parametrize(
    "blocks",
    [
        [5, "0x6", None],
        [numpy.uint32(5), numpy.int64(6), None],
        pandas.Series([5, 6, None]),
        polars.Series([5, 6, None], dtype=polars.UInt32),
        TIMES,
        polars.Series(TIMES),
        polars.Series(TIMES).dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"),
        pandas.Series(TIMES),
    ],
    ids=lambda it: type(it).__name__,
)
def test_any_kind_of_block_column(chain, blocks):
    expected = [chain.account(B, 5), chain.account(B, 6), dict.fromkeys(chain.account(B))]
    assert expected[0] != expected[1]
    assert rows(chain.accounts_at(B, blocks)) == expected


def test_no_library_copies_the_balances(chain):
    table = chain.accounts_at(B, range(100))

    def place(column):
        return column.chunk(0).buffers()[1].address

    own = place(table.to_arrow()["balance"])
    assert place(table.to_polars().to_arrow()["balance"]) == own
    assert place(table.to_pandas()["balance"].array.__arrow_array__()) == own


def test_duckdb_finds_a_table_by_its_name(chain):
    balances = chain.accounts_at(B, range(101))
    query = "SELECT count(*), max(balance) FROM balances"
    assert duckdb.sql(query).fetchall() == [(len(balances), chain.account(B)["balance"])]


def test_a_column_with_too_large_a_number_is_text_and_still_exact(load, index):
    balances = [10**38 - 1, 10**38, 2**256 - 1]
    load(
        {"block": block, "address": A, "balance": str(it), "nonce": 2**64 - 1}
        for block, it in enumerate(balances, 1)
    )
    widest = index.accounts_at(A, [1, None])
    assert widest.to_arrow()["balance"].type == pyarrow.decimal128(38, 0)
    assert in_each_library(widest, "balance") == everywhere([10**38 - 1, None])
    assert in_each_library(widest, "nonce") == everywhere([2**64 - 1, None])
    with pytest.warns(blockseek.Caveat, match="`balance` is text"):
        assert in_each_library(index.accounts_at(A, [1, 2, 3]), "balance") == everywhere(balances)
    assert index.account(A)["balance"] == 2**256 - 1


def test_an_uncertain_value_says_so(load, index):
    first = {"block": 1, "address": A, "balance": "1"}
    assert load([first, {**first, "block": 3, "before_balance": "2", "balance": "3"}])["gaps"] == 1
    found = index.accounts_at(A, [2, 3]).to_polars().select("balance", "nonce", "uncertain")
    assert found.rows() == [(1, None, ["balance"]), (3, None, [])]


def test_empty_tables_keep_their_columns(chain):
    for table in [
        chain.accounts_at([], []),
        chain.history("0x" + "ef" * 20),
        chain.find("nonce > 9999"),
    ]:
        assert in_each_library(table, "balance") == everywhere([])


def test_histories_and_changes(chain):
    history = rows(chain.history(D))
    assert [(it["block"], it["op"], it["before_exists"], it["exists"]) for it in history] == [
        (20, "C", False, True),
        (45, "D", True, False),
        (70, "C", False, True),
    ]
    assert history[0]["time"] == datetime.datetime(2024, 1, 1, 20)
    assert history[1] in rows(chain.changes("2024-01-02T21:00"))
    assert rows(chain.history(D, op="created", reverse=True, limit=1)) == history[2:]
    assert rows(chain.history(D, start=datetime.date(2024, 1, 2), end=69)) == history[1:2]
    (made, _) = rows(chain.history(D, slot=20))
    assert (int(made["before_value"], 16), int(made["value"], 16)) == (0, 20)
    assert made in rows(chain.changes(20, storage=True))


def test_find(chain):
    richest = rows(chain.find("order by balance desc limit 2", block=50))
    assert richest[0] == {"address": A, **chain.account(A, 50), "label": None}
    assert len(richest) == 2 and richest[0]["balance"] == 8172250372899421259201
