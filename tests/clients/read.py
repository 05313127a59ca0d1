"""Prints what web3.py and a titanoboa fork read at some blocks, for comparing two servers.

read.py URL TOKEN HOLDER BLOCK...
"""

import json
import sys

import boa
from web3 import Web3

BALANCE_OF = {
    "type": "function",
    "name": "balanceOf",
    "stateMutability": "view",
    "inputs": [{"name": "owner", "type": "address"}],
    "outputs": [{"name": "", "type": "uint256"}],
}

url, *addresses = sys.argv[1:4]
token, holder = map(Web3.to_checksum_address, addresses)
eth = Web3(Web3.HTTPProvider(url)).eth
balance_of = eth.contract(token, abi=[BALANCE_OF]).functions.balanceOf(holder)
built = balance_of.build_transaction({"from": holder})
print("web3", built["chainId"], built["gas"] > 21_000, built["maxFeePerGas"] > 0)

with boa.fork(url, cache_dir=None):
    print("titanoboa at the safe block", boa.env.evm.patch.block_number)

for number in map(int, sys.argv[4:]):
    block = eth.get_block(number)
    hashes = [it.hex() for it in block["transactions"]]
    print("web3", block["hash"].hex(), hashes, balance_of.call(block_identifier=number))
    with boa.fork(url, block_identifier=number, cache_dir=None):
        contract = boa.loads_abi(json.dumps([BALANCE_OF])).at(token)
        print("titanoboa", contract.balanceOf(holder), boa.env.get_balance(holder))
