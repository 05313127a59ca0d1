//! An index's raw tables, through plain heed. No blockseek handle may be open meanwhile.

use std::collections::BTreeMap;
use std::path::Path;

use heed::types::Bytes;

pub type Rows = Vec<(Vec<u8>, Vec<u8>)>;

#[allow(unsafe_code, reason = "heed has no safe way to open an environment")]
pub fn open(path: &Path) -> heed::Env {
    // SAFETY: nothing else in this process has the environment open, or changes its file.
    unsafe { heed::EnvOpenOptions::new().max_dbs(32).map_size(1 << 30).open(path).unwrap() }
}

pub fn table<'e, K: 'static, V: 'static>(
    env: &'e heed::Env,
    name: Option<&str>,
) -> heed::Database<'e, K, V> {
    let opened = env.open_databases_and_commit(env.read_txn().unwrap(), |opener, txn| {
        opener.open_database(txn, name).map(heed::CommitOrAbort::<_, ()>::Commit)
    });
    opened.unwrap().unwrap_commit().unwrap()
}

fn rows(env: &heed::Env, name: Option<&str>) -> Rows {
    let (table, txn) = (table::<Bytes, Bytes>(env, name), env.read_txn().unwrap());
    table
        .iter(&txn)
        .unwrap()
        .map(|pair| pair.map(|(key, value)| (key.to_vec(), value.to_vec())).unwrap())
        .collect()
}

pub fn read(path: &Path) -> BTreeMap<String, Rows> {
    let env = open(path);
    let names = rows(&env, None)
        .into_iter()
        .map(|(name, _)| String::from_utf8(name).unwrap().trim_end_matches('\0').to_owned());
    names.map(|name| (name.clone(), rows(&env, Some(&name)))).collect()
}

/// Lets `edit` change the rows of one table.
pub fn edit(path: &Path, name: &str, edit: impl FnOnce(&mut Rows)) {
    let env = open(path);
    let (mut rows, table) = (rows(&env, Some(name)), table::<Bytes, Bytes>(&env, Some(name)));
    edit(&mut rows);
    let mut txn = env.write_txn().unwrap();
    table.clear(&mut txn).unwrap();
    rows.iter().for_each(|(key, value)| table.put(&mut txn, key, value).unwrap());
    txn.commit().unwrap();
}
