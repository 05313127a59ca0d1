"""A made-up chain without a base state, as a native dump."""

MINER, CROWD, TRICKSTER = "0x" + "11" * 20, 120, "0x" + "66" * 20
FIRST, LAST, PEAK_BLOCK = 1000, 4999, 2345
BUSY = 1100
GAP = (3000, 3400)
ETHER = 10**18
PEAK = 5000 * ETHER + 1
SYMBOL = "=<img src=x onerror=alert(1)>"
HOSTILE = {
    "name": "<script>alert(1)</script><img src=//127.0.0.1:1/x onerror=alert(2)>",
    "<b>key</b>": "\u202eevil " + "x" * 300,
    "link": "javascript:alert(3)",
    "tags": ["dex", "bridge"],
    "supply": 2**200,
}


def balance(block):
    hidden = 300 * ETHER if block >= GAP[1] else 0
    return PEAK if block == PEAK_BLOCK else block * ETHER // 2 + block + hidden


def member(number):
    return f"0x{number + 256:040x}"


def gappy():
    # It answers every call with the symbol.
    code = "0x7f" + SYMBOL.encode().ljust(32, b"\0").hex() + "5f5260205ff3"
    yield {"block": FIRST + 500, "address": TRICKSTER, "code": code, "nonce": 1}
    for number in range(CROWD):
        yield {"block": FIRST, "address": member(number), "balance": str(number + 1)}
        yield {"block": BUSY, "address": member(number), "nonce": 1, "transaction": number}
    for block in range(FIRST, LAST + 1):
        yield {"block": block, "timestamp": 1_700_000_000 + 12 * block}
        line = {"block": block, "address": MINER, "balance": str(balance(block))}
        if block == GAP[1]:
            line["before_balance"] = str(balance(block) - 1)
        if block >= FIRST + 400 and not GAP[0] < block < GAP[1]:
            yield line


def labels(label):
    return [{"address": address, **label} for address in (MINER, TRICKSTER)]
