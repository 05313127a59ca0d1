#!/usr/bin/env bash
# Writes testdata/token/: a token behind a proxy, as anvil ran it over four months of 2024.
# It needs anvil, cast, forge, and npm's solc as `solcjs`.
set -euo pipefail
cd "$(dirname "$0")/.."
blockseek=${BLOCKSEEK:-target/debug/blockseek}
work=$(mktemp -d)
trap 'kill %1; rm -r "$work"' EXIT
export FOUNDRY_OUT=$work/out FOUNDRY_CACHE_PATH=$work/cache ETH_RPC_URL=http://127.0.0.1:${PORT:-18545}
inspect() { (cd tests/contracts && forge inspect "$@"); }
repeated() { printf "0x" && printf "$1%.0s" {1..20}; }
holder=$(repeated aa) friend=$(repeated bb) token=$(repeated cc)

cat >"$work/genesis.json" <<END
{"config": {"chainId": 1337, "homesteadBlock": 0, "eip150Block": 0, "eip155Block": 0, "eip158Block": 0,
  "byzantiumBlock": 0, "constantinopleBlock": 0, "petersburgBlock": 0, "istanbulBlock": 0, "berlinBlock": 0,
  "londonBlock": 0, "terminalTotalDifficulty": 0, "shanghaiTime": 0, "cancunTime": 0},
 "timestamp": "0x65920080", "gasLimit": "0x2000000", "difficulty": "0x0", "alloc": {
  "$holder": {"balance": "0x56bc75e2d63100000"},
  "$friend": {"balance": "0xde0b6b3a7640000"},
  "$token": {"balance": "0x0", "code": "$(inspect Proxy deployedBytecode)", "storage": {
    "0x360894a13ba1a3210667c828492db98dca3e2076cc3735a920a3ca505d382bbc": "$(cast to-uint256 "$(repeated c1)")"}},
  "$(repeated c1)": {"balance": "0x0", "code": "$(inspect Token deployedBytecode)"},
  "$(repeated c2)": {"balance": "0x0", "code": "$(inspect SplitToken deployedBytecode)"}}}
END
anvil --quiet --host 127.0.0.1 --port "${ETH_RPC_URL##*:}" --init "$work/genesis.json" --hardfork cancun \
  --auto-impersonate --no-mining &
until cast block-number >/dev/null 2>&1; do sleep 0.1; done

# A block at noon of a day, with one transaction.
on() {
  cast send --async --unlocked --gas-limit 300000 --gas-price 2gwei --legacy --from "${@:2}" >/dev/null
  cast rpc evm_mine "$(date -ud "2024-$1 12:00" +%s)" >/dev/null
}
on 01-05 "$friend" "$token" 'mint(address,uint256)' "$holder" 1000000000
on 01-12 "$holder" "$token" 'configure(uint32,bool,int16)' 30 false -- -7
on 01-20 "$holder" "$token" 'transfer(address,uint256)' "$friend" 250500000
on 02-03 "$holder" "$token" 'approve(address,uint256)' "$friend" 5000000
on 02-14 "$holder" --value 2.5ether "$friend"
on 02-27 "$friend" "$token" 'transfer(address,uint256)' "$holder" 19875000
on 03-08 "$holder" "$token" 'post(string,uint64)' 'Each token will count twice from 15 March 2024.' 7
on 03-15 "$holder" "$token" 'upgradeTo(address)' "$(repeated c2)"
on 03-22 "$holder" "$token" 'configure(uint32,bool,int16)' 30 true -- -7
on 04-02 "$holder" "$token" 'post(string,uint64)' 'Each token has counted twice since 15 Mar 2024.' 9

"$blockseek" ingest "$work/db" --genesis "$work/genesis.json"
"$blockseek" follow "$work/db" --rpc "$ETH_RPC_URL" --to 10
"$blockseek" export "$work/db" - >testdata/token/chain.jsonl
inspect Token storageLayout --json >testdata/token/layout.json
