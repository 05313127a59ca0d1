//! Writes the chain as cryo does: four datasets of LZ4 Parquet, a thousand blocks a file.
//!
//! The transaction hash and the `_string` and `_f64` balances, which no contender reads, are
//! left out to save disk.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use alloy_primitives::{B256, U256};
use anyhow::{Context, Result};
use parquet::basic::Compression;
use parquet::data_type::{ByteArray, ByteArrayType, Int32Type, Int64Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;
use rayon::prelude::*;

use super::{Changes, address, code, slot_key, slot_value};

pub const BLOCKS_PER_FILE: usize = 1000;
const DATASETS: [&str; 4] = ["balance", "nonce", "code", "storage"];

pub enum Value {
    Number(u32),
    Bytes(Vec<u8>),
}

pub fn value_columns(dataset: &str) -> &'static [&'static str] {
    match dataset {
        "balance" => &["from_value_binary", "to_value_binary"],
        "storage" => &["slot", "from_value", "to_value"],
        _ => &["from_value", "to_value"],
    }
}

/// Visits a block's rows of one dataset: the account, the transaction and the values.
pub fn for_each_row(block: &Changes, dataset: &str, mut visit: impl FnMut(u32, u32, Vec<Value>)) {
    let word = |word: B256| Value::Bytes(word.to_vec());
    let accounts = block.accounts.iter().map(|change| (change.id, change.before, change.after));
    match dataset {
        "balance" => block.balance_rows().for_each(|(id, step, from, to)| {
            visit(id, step, [from, to].map(|wei| word(U256::from(wei).into())).into())
        }),
        "nonce" => accounts
            .filter(|(_, before, after)| {
                before.nonce != after.nonce || *before == Default::default()
            })
            .for_each(|(id, before, after)| {
                visit(id, 0, vec![Value::Number(before.nonce), Value::Number(after.nonce)])
            }),
        "code" => accounts.filter(|(_, before, after)| before.code != after.code).for_each(
            |(id, _, after)| {
                visit(id, 0, vec![Value::Bytes(Vec::new()), Value::Bytes(code(after.code))])
            },
        ),
        _ => block.slots.iter().for_each(|change| {
            visit(
                change.id,
                0,
                [
                    slot_key(change.id, change.slot),
                    slot_value(change.before),
                    slot_value(change.after),
                ]
                .map(word)
                .into(),
            )
        }),
    }
}

/// Calls `write` with the path, less its extension, of each dataset's file for these blocks.
pub fn for_each_file(
    folder: &Path,
    blocks: &[Changes],
    write: impl Fn(&str, &Path) -> Result<()> + Sync,
) -> Result<()> {
    fs::create_dir_all(folder)?;
    let (first, last) = (blocks[0].block, blocks[blocks.len() - 1].block);
    DATASETS.par_iter().try_for_each(|dataset| {
        write(dataset, &folder.join(format!("ethereum__{dataset}_diffs__{first:08}_to_{last:08}")))
    })
}

/// Writes an empty genesis, so that every value is known.
pub fn write_genesis(folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
    Ok(fs::write(folder.join("genesis.json"), r#"{"alloc":{}}"#)?)
}

pub fn write(folder: &Path, blocks: &[Changes]) -> Result<()> {
    blocks.chunks(BLOCKS_PER_FILE).try_for_each(|chunk| {
        for_each_file(folder, chunk, |dataset, path| {
            write_file(&path.with_extension("parquet"), chunk, dataset)
        })
    })
}

fn write_file(path: &Path, blocks: &[Changes], dataset: &str) -> Result<()> {
    let names = value_columns(dataset);
    let (mut places, mut addresses) = ([Vec::new(), Vec::new()], Vec::new());
    let mut values: Vec<(Vec<i64>, Vec<ByteArray>)> = vec![Default::default(); names.len()];
    for block in blocks {
        for_each_row(block, dataset, |id, step, row| {
            places[0].push(block.block as i32);
            places[1].push(step as i32);
            addresses.push(ByteArray::from(address(id).to_vec()));
            for (value, (numbers, bytes)) in row.into_iter().zip(&mut values) {
                match value {
                    Value::Number(number) => numbers.push(number.into()),
                    Value::Bytes(value) => bytes.push(value.into()),
                }
            }
        });
    }
    let column = |name: &&str| {
        if dataset == "nonce" {
            format!("optional int64 {name} (INTEGER(64,false));")
        } else {
            format!("optional binary {name};")
        }
    };
    let schema = format!(
        "message root {{ optional int32 block_number (INTEGER(32,false)); optional int32 transaction_index (INTEGER(32,false)); optional binary address; {} }}",
        names.iter().map(column).collect::<String>()
    );
    let properties = WriterProperties::builder().set_compression(Compression::LZ4_RAW).build();
    let mut file = SerializedFileWriter::new(
        File::create(path)?,
        Arc::new(parse_message_type(&schema)?),
        Arc::new(properties),
    )?;
    let (mut group, levels) = (file.next_row_group()?, vec![1; addresses.len()]);
    for place in 0..3 + names.len() {
        let mut column = group.next_column()?.context("the schema has too few columns")?;
        match place {
            0 | 1 => column.typed::<Int32Type>().write_batch(&places[place], Some(&levels), None),
            2 => column.typed::<ByteArrayType>().write_batch(&addresses, Some(&levels), None),
            _ if dataset == "nonce" => {
                column.typed::<Int64Type>().write_batch(&values[place - 3].0, Some(&levels), None)
            }
            _ => column.typed::<ByteArrayType>().write_batch(
                &values[place - 3].1,
                Some(&levels),
                None,
            ),
        }?;
        column.close()?;
    }
    group.close()?;
    file.close()?;
    Ok(())
}
