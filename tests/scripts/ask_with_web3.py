"""Prints what web3.py makes of a server's answers, for comparing two servers.

    ask_with_web3.py URL HEAD ADDRESS...
"""

import sys

from web3 import Web3

eth = Web3(Web3.HTTPProvider(sys.argv[1])).eth
head = int(sys.argv[2])
print(eth.chain_id, eth.block_number)
for address in map(Web3.to_checksum_address, sys.argv[3:]):
    for block in [*range(0, head, 3), "latest"]:
        code, slot = eth.get_code(address, block).hex(), eth.get_storage_at(address, 1, block).hex()
        print(address, block, eth.get_balance(address, block), eth.get_transaction_count(address, block), code, slot)
