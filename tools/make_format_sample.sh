#!/usr/bin/env bash
# Writes testdata/format-N/: an index that uses every table, for later releases to prove that
# they still open it. Run it once for each new format version, and never over an old one.
set -euo pipefail
cd "$(dirname "$0")/.."
blockseek=${BLOCKSEEK:-target/debug/blockseek}
db=$(mktemp -d)
trap 'rm -r "$db"' EXIT
exchange=0xaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa

"$blockseek" ingest "$db" testdata/chain
for block in $(seq 101 210); do
  printf '{"block":%d,"address":"%s","before_balance":"1","balance":"1","storage":{"1":"%d"}}\n' "$block" "$exchange" "$block"
done | "$blockseek" ingest "$db" -
# A nonce step of an account that sent nothing raises a doubt.
step='{"nonce":{"*":{"from":"0x0","to":"0x1"}}}'
sender='{"nonce":{"*":{"from":"0x0","to":"0x1"}},"balance":{"*":{"from":"0x0","to":"0x1"}}}'
printf '{"block":211,"result":[{"stateDiff":{"0x%040x":%s,"0x%040x":%s}}]}\n' 1 "$step" 2 "$sender" |
  "$blockseek" ingest "$db" -
printf '{"number":"0xd3","hash":"0x%064x","parentHash":"0x%064x","miner":"%s","gasUsed":"0x5208","size":"0x280","transactions":["0x%064x"]}\n' \
  211 210 "$exchange" 7 |
  "$blockseek" ingest "$db" -
echo '{"config":{"chainId":1337,"homesteadBlock":0}}' >"$db/.forks.json"
"$blockseek" ingest "$db" --chain "$db/.forks.json"
"$blockseek" label "$db" testdata/labels.csv
"$blockseek" index create "$db" kinds label.kind balance
folder=testdata/format-$("$blockseek" stat "$db" --json | grep -o '"format":[0-9]*' | cut -d: -f2)
mkdir "$folder"
gzip -9n <"$db/data.mdb" >"$folder/data.mdb.gz"
