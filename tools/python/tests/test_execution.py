"""Executing a chain dump."""

import functools
import http.server
import threading

import blockseek
import pytest

HOLDER = "0x" + "aa" * 20


def balance(index, block):
    return index.accounts_at([HOLDER], block).to_polars()["balance"][0]


def test_a_chain_dump_is_executed_in_pieces(index, testdata):
    first = index.ingest(testdata / "blocks", to=10, transaction_hashes=False)
    assert (first["blocks"], first["transactions"]) == (11, 20)
    rest = index.ingest(testdata / "blocks/chain.rlp")
    assert rest["blocks"] == 10 and rest["head_hash"] != first["head_hash"]
    # Block n pays the holder n ether.
    assert [balance(index, 10), balance(index, 20)] == [55 * 10**18, 210 * 10**18]


def test_urls_are_fetched(index, testdata):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=testdata / "blocks")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        summary = index.ingest(f"{url}/chain.rlp", genesis=f"{url}/genesis.json")
        server.shutdown()
    assert summary["transactions"] == 40


def test_a_wrong_genesis_is_an_input_error(index, testdata, tmp_path):
    genesis = (testdata / "blocks/genesis.json").read_text()
    (tmp_path / "rich.json").write_text(genesis.replace("0x21e19e0", "0x31e19e0"))
    with (
        pytest.warns(blockseek.Caveat, match="unwinding to block 0"),
        pytest.raises(blockseek.InputError, match="state root after block"),
    ):
        index.ingest(testdata / "blocks/chain.rlp", genesis=tmp_path / "rich.json")
    assert index.status()["head"] == 0
