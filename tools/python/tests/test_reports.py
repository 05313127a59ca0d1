"""Balances, diffs, series by period, a node that fills in, and pickles."""

import datetime
import json
import multiprocessing
import pickle
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from operator import methodcaller

import blockseek
import polars
import pytest

HOLDER, FRIEND, TOKEN = ("0x" + byte * 20 for byte in ("aa", "bb", "cc"))
MONTHS = [
    (datetime.date(2024, 1, 31), False, 3, 749_500_000),
    (datetime.date(2024, 2, 29), False, 6, 769_375_000),
    (datetime.date(2024, 3, 31), False, 9, 1_538_750_000),
    (datetime.date(2024, 4, 30), True, 10, 1_538_750_000),
]


def rows(table, *columns):
    return table.to_polars().select(columns).rows()


@pytest.mark.filterwarnings("error")
def test_a_report_takes_wallets_and_tokens_in_any_form(tokens, tmp_path):
    (tmp_path / "wallets.csv").write_text(f"name,address\nOurs,{HOLDER}\n,{FRIEND}\n")
    listed = tmp_path / "tokens.json"
    listed.write_text(json.dumps({"tokens": [{"chainId": 1337, "address": TOKEN}]}))
    for wallets, assets, name in [
        ([HOLDER, FRIEND], TOKEN, None),
        (polars.Series([HOLDER, None, FRIEND]), [TOKEN], None),
        ({HOLDER: "Ours", FRIEND: None}, listed, "Ours"),
        (str(tmp_path / "wallets.csv"), str(listed), "Ours"),
    ]:
        report = tokens.balances(wallets, assets, block=3)
        assert rows(report, "address", "name", "token", "symbol", "balance", "amount") == [
            (HOLDER, name, None, "ETH", 99999747072000000000, "99.999747072"),
            (HOLDER, name, TOKEN, "DEMO", 749_500_000, "749.5"),
            (FRIEND, None, None, "ETH", 999857148000000000, "0.999857148"),
            (FRIEND, None, TOKEN, "DEMO", 250_500_000, "250.5"),
        ]
    assert rows(tokens.balances(HOLDER, TOKEN, block=0, nonzero=True), "token") == [(None,)]
    with pytest.raises(blockseek.ArgumentError, match="either `block`, or `every`"):
        tokens.balances(HOLDER, start=3)
    with pytest.raises(blockseek.ArgumentError, match="40 hex digits"):
        tokens.balances(HOLDER[:-1])


@pytest.mark.filterwarnings("error")
def test_every_history_can_be_a_series_by_period(tokens):
    when = ("date", "partial", "block")
    report = tokens.balances(HOLDER, TOKEN, every="month")
    assert rows(report, *when, "balance")[1::2] == MONTHS
    assert rows(tokens.token_history(HOLDER, TOKEN, every="month"), *when, "balance") == MONTHS
    called = tokens.call_history(TOKEN, "balanceOf(address)(uint256)", HOLDER, every="month")
    assert rows(called, *when, "value") == MONTHS
    nonces = tokens.history(HOLDER, every=5, reverse=True, limit=2)
    assert rows(nonces, "block", "nonce") == [(10, 8), (5, 4)]
    supply = tokens.history(TOKEN, slot=2, every="quarter", end="2024-Q1")
    assert rows(supply, "block", "value") == [(9, f"0x{10**9:064x}")]

    # Block 3 is at noon on 20 January in UTC, when the next day has begun in Auckland.
    day = {"every": "day", "start": "2024-01-12", "end": "2024-01-20T24:00"}
    assert rows(tokens.history(HOLDER, **day), "block")[-1] == (3,)
    assert rows(tokens.history(HOLDER, **day, zone="Pacific/Auckland"), "block")[-1] == (2,)
    with pytest.raises(blockseek.ArgumentError, match="every: expected day, week"):
        tokens.history(HOLDER, every="fortnight")


def test_a_diff_names_slots_and_changes_have_their_transactions(tokens, testdata):
    named = tokens.diff(7, 9, address=TOKEN, layout=testdata / "token/layout.json")
    assert rows(named, "name") == [("config.paused",), ("eip1967.proxy.implementation",)]
    assert (HOLDER, "nonce", "1", "2") in rows(
        tokens.diff(2, 3), "address", "field", "before", "after"
    )
    lines = map(json.loads, (testdata / "token/chain.jsonl").read_text().splitlines())
    (sent,) = next(it["header"]["transactions"] for it in lines if it.get("block") == 8)
    for table in [
        tokens.changes(8, address=HOLDER),
        tokens.changes(8, address=TOKEN, storage=True),
        tokens.token_history(HOLDER, TOKEN, start=7),
    ]:
        assert rows(table, "block", "transaction", "transaction_hash")[-1] == (8, 0, sent)


class Node(BaseHTTPRequestHandler):
    """In its chain, every account has 7 wei and no code, and every slot holds 9."""

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        number = (request["params"] or ["0x0"])[0]
        result = {
            "eth_chainId": "0x539",
            "eth_getBlockByNumber": {"number": number, "hash": "0x" + "11" * 32},
            "eth_getBalance": "0x7",
            "eth_getTransactionCount": "0x0",
            "eth_getCode": "0x",
            "eth_getStorageAt": f"0x{9:064x}",
        }[request["method"]]
        body = json.dumps({"jsonrpc": "2.0", "id": request["id"], "result": result}).encode()
        self.send_response(200)
        self.send_header("content-length", str(len(body)))
        self.send_header("connection", "close")
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def node():
    with ThreadingHTTPServer(("127.0.0.1", 0), Node) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_node_fills_in_only_what_the_index_does_not_know(load, index, node, tmp_path):
    load([{"block": 5, "address": HOLDER, "balance": "1", "nonce": 1, "storage": {"0x1": "0x1"}}])
    with pytest.warns(blockseek.Caveat, match="1 of the balances are null"):
        assert rows(index.balances([HOLDER, FRIEND]), "balance") == [(1,), (None,)]

    with pytest.warns(blockseek.Caveat, match="so the node cannot be checked against it"):
        filled = pickle.loads(pickle.dumps(blockseek.open(tmp_path / "db", fill_from=node)))
    assert rows(filled.balances([HOLDER, FRIEND]), "balance") == [(1,), (7,)]
    assert rows(filled.accounts_at([HOLDER, None, FRIEND], 5), "balance") == [(1,), (None,), (7,)]
    assert [int(it, 16) for (it,) in rows(filled.slots_at(HOLDER, [1, 2], 5), "value")] == [1, 9]
    assert filled.account(FRIEND)["balance"] == 7
    assert int(filled.slot(HOLDER, 2)["value"], 16) == 9
    assert filled.code(FRIEND) == b""
    with pytest.warns(blockseek.Caveat, match="begins at block 5"):
        assert rows(filled.history(HOLDER), "before_balance", "balance") == [(7, 1)]
    with pytest.raises(blockseek.ArgumentError):
        blockseek.open(tmp_path / "db", fill_from="ftp://127.0.0.1")


def test_a_pickle_is_the_path_and_opens_in_another_process(chain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    relative = blockseek.open("db", read_only=True)
    monkeypatch.chdir("/")
    assert len(pickle.dumps(relative)) < 300 + len(str(tmp_path))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.apply(methodcaller("account", HOLDER, 50), [relative])
    assert found == chain.account(HOLDER, 50)
