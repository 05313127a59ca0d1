"""Single values, calls and tokens."""

import blockseek
import pytest

HOLDER, TOKEN, D = ("0x" + byte * 20 for byte in ("aa", "cc", "dd"))
BALANCE_OF = "balanceOf(address)(uint256)"
# It returns its arguments.
ECHO = "0x600436038060045f375ff3"


def test_single_values(chain):
    assert chain.status()["head"] == 100
    assert chain.seek(D, 21) == {"block": 45, "op": "D"}
    assert chain.seek(D, "latest", back=True, op="D") == {"block": 45, "op": "D"}
    assert chain.seek(D, 71) is None
    assert chain.account(HOLDER, 50)["balance"] == 8172250372899421259201
    assert chain.slot(D, 20, 44) == {"value": f"0x{20:064x}", "uncertain": []}
    assert chain.code(D).hex() == "5f54600101805f555f5260205ff3"


@pytest.mark.filterwarnings("error")
def test_a_token_by_call_by_slot_and_over_time(tokens):
    assert tokens.call(TOKEN, BALANCE_OF, HOLDER, block=3) == 749_500_000
    assert tokens.call(TOKEN, "symbol()(string)") == "DEMO"
    assert tokens.call(TOKEN, "0x313ce567") == (6).to_bytes(32, "big")
    assert int(tokens.slot(TOKEN, f"0[{HOLDER}]", 3)["value"], 16) == 749_500_000
    balance = {"balance": 1_538_750_000, "decimals": 6, "symbol": "DEMO", "uncertain": []}
    assert tokens.token_balance(HOLDER, TOKEN) == balance
    steps = [(0, 0), (1, 1_000_000_000), (3, 749_500_000), (6, 769_375_000), (8, 1_538_750_000)]
    history = tokens.token_history(HOLDER, TOKEN).to_polars()
    assert history.select("block", "balance").rows() == steps
    called = tokens.call_history(TOKEN, BALANCE_OF, HOLDER, start=3, end=7).to_polars()
    assert called.select("block", "value").rows() == steps[2:4]


@pytest.mark.filterwarnings("ignore::blockseek.Caveat")
def test_every_kind_of_value_goes_in_and_comes_out(load, index):
    load([{"block": 1, "address": TOKEN, "code": ECHO}])
    kinds = "int8,uint256,bool,address,bytes2,bytes,string,string[],(uint8,address[1])"
    values = (-5, 2**256 - 1, True, HOLDER, b"ab", b"", ' "a", [b] ', ["12", "é,"], (1, [D]))
    assert index.call(TOKEN, f"f({kinds})({kinds})", *values) == values
    assert index.call(TOKEN, "f(uint256)(uint256)", "1.5ether") == 15 * 10**17
    table = index.call_history(
        TOKEN, "f(int8,bool,uint8[])(int8,bool,uint8[])", -5, True, [1], start=1
    )
    assert table.to_polars().select("^value_.$").rows() == [(-5, True, '["1"]')]
    for kind, wrong in [
        ("uint8", 256),
        ("uint8", -1),
        ("uint256", 1e30),
        ("address", 5),
        ("string", 5),
        ("uint8[2]", [1]),
    ]:
        with pytest.raises(blockseek.ArgumentError, match="argument 1 is not of type"):
            index.call(TOKEN, f"f({kind})", wrong)


@pytest.mark.filterwarnings("ignore::blockseek.Caveat")
def test_an_unknown_token_balance_is_none_and_never_zero(index, mainnet):
    index.ingest(mainnet / "prestate", chain="mainnet")
    weth = "0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2"
    pool = "0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640"
    assert index.token_history(pool, weth).to_polars()["balance"].to_list() == [
        66007594887175980651247,
        66006394129230355280365,
        66003639214195088807941,
    ]
    assert index.token_balance(HOLDER, weth)["balance"] is None
    assert index.token_history(HOLDER, weth).to_polars()["balance"].to_list() == [None]
    with pytest.raises(blockseek.UnknownError, match="slot 0x"):
        index.call(weth, BALANCE_OF, HOLDER)
