//! Writes the chain in the text formats.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use alloy_primitives::hex;
use anyhow::Result;
use serde_json::{Map, Value as Json, json};

use super::parquet::{BLOCKS_PER_FILE, Value, for_each_file, for_each_row, value_columns};
use super::{AccountChange, Changes, SlotChange, State, address, code, slot_key, slot_value};

pub type Writer = fn(&Path, &[Changes]) -> Result<()>;

pub const FORMATS: [(&str, Writer); 5] = [
    ("cryo CSV", |folder, blocks| cryo(folder, blocks, "csv")),
    ("cryo JSON", |folder, blocks| cryo(folder, blocks, "json")),
    ("native JSON Lines", |folder, blocks| lines(folder, blocks, native)),
    ("stateDiff", |folder, blocks| lines(folder, blocks, state_diff)),
    ("prestateTracer", |folder, blocks| lines(folder, blocks, prestate)),
];

fn cryo(folder: &Path, blocks: &[Changes], extension: &str) -> Result<()> {
    blocks.chunks(BLOCKS_PER_FILE / 4).try_for_each(|chunk| {
        for_each_file(folder, chunk, |dataset, path| {
            let (names, mut rows) = (
                [&["block_number", "transaction_index", "address"], value_columns(dataset)]
                    .concat(),
                Vec::new(),
            );
            for block in chunk {
                for_each_row(block, dataset, |id, step, values| {
                    let cells = [
                        Value::Number(block.block),
                        Value::Number(step),
                        Value::Bytes(address(id).to_vec()),
                    ]
                    .into_iter()
                    .chain(values);
                    let cell = |(value, name)| match (value, extension) {
                        (Value::Number(number), "csv") => number.to_string(),
                        (Value::Bytes(bytes), "csv") => hex::encode_prefixed(bytes),
                        (Value::Number(number), _) => format!("\"{name}\":{number}"),
                        (Value::Bytes(bytes), _) => {
                            format!("\"{name}\":\"{}\"", hex::encode_prefixed(bytes))
                        }
                    };
                    rows.push(cells.zip(&names).map(cell).collect::<Vec<_>>().join(","));
                });
            }
            let text = if extension == "csv" {
                format!("{}\n{}\n", names.join(","), rows.join("\n"))
            } else {
                format!("[{{{}}}]", rows.join("},{"))
            };
            Ok(fs::write(path.with_extension(extension), text)?)
        })
    })
}

type WithSlots<'a> = Vec<(&'a AccountChange, Vec<&'a SlotChange>)>;

fn lines(folder: &Path, blocks: &[Changes], write: fn(u32, WithSlots<'_>) -> String) -> Result<()> {
    fs::create_dir_all(folder)?;
    for chunk in blocks.chunks(BLOCKS_PER_FILE / 4) {
        let text = chunk.iter().map(|block| {
            let mut slots = BTreeMap::<u32, Vec<&SlotChange>>::new();
            block.slots.iter().for_each(|change| slots.entry(change.id).or_default().push(change));
            write(
                block.block,
                block
                    .accounts
                    .iter()
                    .map(|change| (change, slots.remove(&change.id).unwrap_or_default()))
                    .collect(),
            )
        });
        fs::write(folder.join(format!("{}.jsonl", chunk[0].block)), text.collect::<String>())?;
    }
    Ok(())
}

fn storage(slots: &[&SlotChange], value: impl Fn(&SlotChange) -> Json) -> Json {
    slots
        .iter()
        .map(|change| (slot_key(change.id, change.slot).to_string(), value(change)))
        .collect::<Map<_, _>>()
        .into()
}

fn word(seed: u32) -> Json {
    slot_value(seed).to_string().into()
}

fn fields(state: &State) -> Json {
    json!({"balance": format!("{:#x}", state.balance), "nonce": state.nonce, "code": hex::encode_prefixed(code(state.code))})
}

fn changed_fields(change: &AccountChange, slots: &[&SlotChange]) -> Map<String, Json> {
    let (before, after) = (fields(&change.before), fields(&change.after));
    let names = ["balance", "nonce", "code"].into_iter().filter(|name| before[name] != after[name]);
    names
        .map(|name| (name.into(), after[name].clone()))
        .chain([("storage".into(), storage(slots, |slot| word(slot.after)))])
        .collect()
}

fn native(block: u32, accounts: WithSlots<'_>) -> String {
    let line = |(change, slots): (&AccountChange, Vec<_>)| {
        let mut line = changed_fields(change, &slots);
        line.extend([
            ("block".into(), block.into()),
            ("address".into(), format!("{:#x}", address(change.id)).into()),
        ]);
        format!("{}\n", Json::from(line))
    };
    accounts.into_iter().map(line).collect()
}

/// A trace with three accounts to a transaction.
fn trace(
    block: u32,
    accounts: &WithSlots<'_>,
    transaction: impl Fn(&dyn Fn(Side) -> Json) -> Json,
) -> String {
    let by_address = |group: &[(&AccountChange, Vec<&SlotChange>)], side: Side| {
        group
            .iter()
            .map(|(change, slots)| (format!("{:#x}", address(change.id)), side(change, slots)))
            .collect::<Map<_, _>>()
            .into()
    };
    let result: Vec<Json> =
        accounts.chunks(3).map(|group| transaction(&|side| by_address(group, side))).collect();
    format!("{}\n", json!({"block": block, "result": result}))
}

type Side = fn(&AccountChange, &[&SlotChange]) -> Json;

fn state_diff(block: u32, accounts: WithSlots<'_>) -> String {
    trace(block, &accounts, |by_address| {
        json!({"stateDiff": by_address(|change, slots| {
            let delta = |from: &Json, to: &Json| if from == to { json!("=") } else { json!({"*": {"from": from, "to": to}}) };
            let (before, after) = (fields(&change.before), fields(&change.after));
            let [balance, nonce, code] = ["balance", "nonce", "code"].map(|name| delta(&before[name], &after[name]));
            json!({"balance": balance, "nonce": nonce, "code": code, "storage": storage(slots, |slot| delta(&word(slot.before), &word(slot.after)))})
        })})
    })
}

fn prestate(block: u32, accounts: WithSlots<'_>) -> String {
    trace(block, &accounts, |by_address| {
        let pre = by_address(|change, slots| {
            let mut account = fields(&change.before);
            account["storage"] = storage(slots, |slot| word(slot.before));
            account
        });
        json!({"result": {"pre": pre, "post": by_address(|change, slots| changed_fields(change, slots).into())}})
    })
}
