//! Indexes in which the fuzzer has replaced one page, or one record.

use std::sync::LazyLock;

use blockseek::Database;
use heed::types::Bytes;

use crate::sample::{self, FILES, HEAD};
use crate::scratch;

fn page_size(file: &[u8]) -> usize {
    u32::from_le_bytes(*file[40..].first_chunk().unwrap()) as usize
}

/// An input is the sample's number, the page's, and its bytes.
pub fn pages() -> Vec<Vec<u8>> {
    let pages = |(sample, file): (u8, &'static Vec<u8>)| {
        let numbered = (0..=u8::MAX).zip(file.chunks(page_size(file)));
        numbered.map(move |(number, page)| [&[sample, number], page].concat())
    };
    (0..).zip(&*FILES).flat_map(pages).collect()
}

/// It only reads: a write goes through LMDB, which trusts its pages.
pub fn with_page(input: &[u8]) {
    let [sample, number, bytes @ ..] = input else { return };
    let mut file = FILES[usize::from(sample % 2)].clone();
    let size = page_size(&file);
    let Some(page) = file.chunks_mut(size).nth((*number).into()) else { return };
    page.iter_mut().zip(bytes).for_each(|(old, new)| *old = *new);
    if let Ok(snapshot) = sample::open("db", Some(&file)).and_then(|db| db.snapshot()) {
        sample::read_everything(&snapshot);
    }
}

/// Sets the sample out anew, for plain heed.
#[allow(unsafe_code, reason = "heed has no safe way to open an environment")]
fn raw(sample: usize) -> heed::Env {
    drop(sample::open("db", Some(&FILES[sample])));
    let mut options = heed::EnvOpenOptions::new();
    // SAFETY: blockseek's handle was dropped, and nothing else has the file.
    unsafe { options.max_dbs(32).map_size(1 << 26).open(scratch("db")).unwrap() }
}

fn table<'e>(env: &'e heed::Env, name: Option<&str>) -> heed::Database<'e, Bytes, Bytes> {
    let opened = env.open_databases_and_commit(env.read_txn().unwrap(), |opener, txn| {
        opener.open_database(txn, name).map(heed::CommitOrAbort::<_, ()>::Commit)
    });
    opened.unwrap().unwrap_commit().unwrap()
}

fn rows(env: &heed::Env, name: Option<&str>) -> Vec<[Vec<u8>; 2]> {
    let (table, txn) = (table(env, name), env.read_txn().unwrap());
    let pairs = table.iter(&txn).unwrap().map(Result::unwrap);
    pairs.map(|pair| <[_; 2]>::from(pair).map(<[u8]>::to_vec)).collect()
}

struct Record {
    sample: usize,
    table: String,
    pair: [Vec<u8>; 2],
}

/// Up to eight of each table.
static RECORDS: LazyLock<Vec<Record>> = LazyLock::new(|| {
    let mut records = Vec::new();
    for (sample, env) in (0..2).map(|sample| (sample, raw(sample))) {
        for [name, _] in rows(&env, None) {
            let table = String::from_utf8(name).unwrap().trim_end_matches('\0').to_owned();
            let rows = rows(&env, Some(&table));
            let some = rows.iter().step_by(rows.len().div_ceil(8).max(1)).cloned();
            records.extend(some.map(|pair| Record { sample, table: table.clone(), pair }));
        }
    }
    records
});

/// An input is the record's number, the length of its new key, that key, and the value.
pub fn records() -> Vec<Vec<u8>> {
    let input = |(number, Record { pair: [key, value], .. }): (u8, &Record)| {
        [&[number, key.len() as u8], &key[..], value].concat()
    };
    (0..=u8::MAX).zip(&*RECORDS).map(input).collect()
}

fn replace(record: &Record, key: &[u8], value: &[u8]) -> heed::Result<()> {
    let env = raw(record.sample);
    let (table, [old_key, old_value]) = (table(&env, Some(&record.table)), &record.pair);
    let mut txn = env.write_txn()?;
    table.delete_one_duplicate(&mut txn, old_key, old_value)?;
    table.put(&mut txn, key, value)?;
    txn.commit()
}

pub fn with_record(input: &[u8]) {
    let [number, key_len, rest @ ..] = input else { return };
    let Some(record) = RECORDS.get(usize::from(*number)) else { return };
    let Some((key, value)) = rest.split_at_checked((*key_len).into()) else { return };
    // LMDB takes a table's duplicates to be of one width, and checks that only in part.
    let has_duplicates =
        ["history", "lifecycle", "posting"].iter().any(|end| record.table.ends_with(end));
    if has_duplicates && value.len() != record.pair[1].len() || replace(record, key, value).is_err()
    {
        return;
    }
    let Ok(db) = Database::open(scratch("db")) else { return };
    let _ = db.snapshot().map(|snapshot| sample::read_everything(&snapshot));
    let _ = match input.len() % 3 {
        0 => db.apply(&sample::tick(HEAD + 1)),
        1 => db.unwind(10),
        _ => db.prune(120),
    };
}
