//! SQLite: one `WITHOUT ROWID` table, mapped into memory, with a connection for each thread.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use alloy_primitives::Address;
use anyhow::Result;
use rusqlite::{Connection, OptionalExtension};

use super::{Contender, Histories, Query};

pub struct Sqlite {
    path: PathBuf,
    idle: Mutex<Vec<Connection>>,
}

/// Durable commits, and reads that copy nothing from the kernel.
pub fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    let threads = rayon::current_num_threads();
    connection.execute_batch(&format!("PRAGMA mmap_size = 1000000000000; PRAGMA cache_size = -524288; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY; PRAGMA threads = {threads}"))?;
    Ok(connection)
}

impl Sqlite {
    pub fn build(path: &Path, histories: &Histories) -> Result<()> {
        let connection = connect(path)?;
        connection.execute_batch("BEGIN; CREATE TABLE history (address BLOB, block INTEGER, op INTEGER, PRIMARY KEY (address, block)) WITHOUT ROWID")?;
        let mut insert = connection.prepare("INSERT INTO history VALUES (?, ?, ?)")?;
        histories.entries().try_for_each(|(address, block, op)| {
            insert.execute((address.as_slice(), block, op)).map(drop)
        })?;
        Ok(connection.execute_batch("COMMIT; VACUUM")?)
    }

    pub fn open(path: &Path) -> Self {
        Self { path: path.into(), idle: Mutex::default() }
    }

    /// For a cold cache, where the system's read-ahead around a map would slow every seek.
    pub fn open_unmapped(path: &Path) -> Result<Self> {
        let connection = connect(path)?;
        connection.execute_batch("PRAGMA mmap_size = 0")?;
        Ok(Self { path: path.into(), idle: Mutex::new(vec![connection]) })
    }

    fn read<T>(
        &self,
        sql: &str,
        read: impl FnOnce(&mut rusqlite::Statement<'_>) -> Result<T>,
    ) -> Result<T> {
        let idle = self.idle.lock().expect("no holder panics").pop();
        let mut connection = idle.map_or_else(|| connect(&self.path), Ok)?;
        let outcome = read(&mut *connection.transaction()?.prepare_cached(sql)?);
        self.idle.lock().expect("no holder panics").push(connection);
        outcome
    }
}

impl Contender for Sqlite {
    fn seek_each(&self, queries: &[Query], _: bool) -> Result<Vec<Option<u32>>> {
        self.read(
            "SELECT block FROM history WHERE address = ? AND block >= ? ORDER BY block LIMIT 1",
            |seek| {
                queries
                    .iter()
                    .map(|(address, from)| {
                        Ok(seek
                            .query_row((address.as_slice(), from), |row| row.get(0))
                            .optional()?)
                    })
                    .collect()
            },
        )
    }

    fn scan(&self, addresses: &[Address]) -> Result<u64> {
        self.read("SELECT sum(block) FROM history WHERE address = ?", |scan| {
            addresses
                .iter()
                .map(|address| {
                    Ok(scan.query_row([address.as_slice()], |row| row.get::<_, i64>(0))? as u64)
                })
                .sum()
        })
    }
}
