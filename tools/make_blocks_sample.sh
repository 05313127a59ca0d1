#!/usr/bin/env bash
# Writes testdata/blocks/: a genesis, and an RLP stream of the signed blocks that anvil built on it.
# It needs anvil, cast, forge, and npm's solc as `solcjs`.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'kill %1; rm -r "$work"' EXIT
export FOUNDRY_OUT=$work/out FOUNDRY_CACHE_PATH=$work/cache ETH_RPC_URL=http://127.0.0.1:${PORT:-18545}
repeated() { printf "0x" && printf "$1%.0s" {1..20}; }
# anvil signs for this account, which it funds by itself.
signer=0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266
holder=$(repeated aa) token=$(repeated cc)

mkdir -p testdata/blocks
cat >testdata/blocks/genesis.json <<END
{"config": {"chainId": 1337, "homesteadBlock": 0, "eip150Block": 0, "eip155Block": 0, "eip158Block": 0,
  "byzantiumBlock": 0, "constantinopleBlock": 0, "petersburgBlock": 0, "istanbulBlock": 0, "berlinBlock": 0,
  "londonBlock": 0, "terminalTotalDifficulty": 0, "shanghaiTime": 0},
 "timestamp": "0x65920080", "gasLimit": "0x2000000", "difficulty": "0x0", "baseFeePerGas": "0x3b9aca00",
 "coinbase": "$(repeated bb)", "alloc": {
  "$signer": {"balance": "0x21e19e0c9bab2400000"},
  "$token": {"balance": "0x0", "code": "$(cd tests/contracts && forge inspect Token deployedBytecode)"}}}
END
anvil --quiet --host 127.0.0.1 --port "${ETH_RPC_URL##*:}" --init testdata/blocks/genesis.json \
  --chain-id 1337 --hardfork shanghai --accounts 1 --disable-default-create2-deployer --no-mining &
until cast block-number >/dev/null 2>&1; do sleep 0.1; done

send() {
  cast send --async --unlocked --from "$signer" --nonce "$((nonce++))" --gas-limit 300000 \
    --gas-price 2gwei --priority-gas-price 1gwei "$@" >/dev/null
}
nonce=0
for day in {1..20}; do
  send --value "${day}ether" "$holder"
  send "$token" 'mint(address,uint256)' "$holder" "${day}000000"
  cast rpc evm_mine "$(date -ud "2024-01-$day 12:00" +%s)" >/dev/null
done
# A block is the list of its header, its transactions, its uncles and its withdrawals.
for block in {0..20}; do
  header=$(cast from-rlp "$(cast block "$block" --raw)")
  transactions=$(for ((index = 0; index < (block ? 2 : 0); index++)); do
    cast rpc eth_getRawTransactionByBlockNumberAndIndex "$(cast to-hex "$block")" "0x$index"
  done | paste -sd,)
  cast to-rlp "[$header,[$transactions],[],[]]"
done | cut -c3- | tr a-f A-F | basenc --base16 --decode >testdata/blocks/chain.rlp
