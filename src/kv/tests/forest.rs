//! A test environment with one table of each kind: without duplicates, with duplicates that sort
//! from their first byte, and with duplicates that sort from their last.
//!
//! The contents are random, and the page size can be chosen. Small pages give deep trees with
//! little data.

use std::sync::Arc;

use fastrand::Rng;
use heed::{DatabaseFlags, EnvFlags};
use tempfile::TempDir;

use crate::kv::{DATA_FILE, Env, ReadTxn, SharedEnv, Table, TableSet, WriteTxn};

const FIXED: DatabaseFlags = DatabaseFlags::DUP_SORT.union(DatabaseFlags::DUP_FIXED);
pub const SINGLE: Table =
    Table { id: 0, name: c"single", flags: DatabaseFlags::empty(), is_summed: false };
const FORWARD: Table = Table { id: 1, name: c"forward", flags: FIXED, ..SINGLE };
pub const BACKWARD: Table =
    Table { id: 2, name: c"backward", flags: FIXED.union(DatabaseFlags::REVERSE_DUP), ..SINGLE };
pub const TABLES: [Table; 3] = [SINGLE, FORWARD, BACKWARD];
const LAYOUT: TableSet = TableSet {
    tables: &TABLES,
    older_counts: &[3],
    initialise: |_| Ok(()),
    recognise: |_, _| Ok(()),
};
/// The initial size of the map, which is small so that the tests make it grow.
pub const FIRST_MAP: usize = 1 << 19;

/// How the keys are distributed, which decides how good the page search's estimates are.
#[derive(Clone, Copy, Debug)]
pub enum KeyPattern {
    Uniform,
    /// Precompiles, vanity zeros and predeploys, among uniform addresses.
    Clustered,
    /// The slots of a few contracts.
    SharedPrefix,
    /// Keys of many lengths, which are often prefixes of each other.
    Ragged,
    /// Keys of very different magnitudes, which lie far from where interpolation puts them.
    Exponential,
}

impl KeyPattern {
    pub const ALL: [Self; 5] =
        [Self::Uniform, Self::Clustered, Self::SharedPrefix, Self::Ragged, Self::Exponential];

    /// The key with this number, which is the same on every call.
    fn nth(self, number: u64) -> Vec<u8> {
        let mut rng = Rng::with_seed(number);
        let mut random = |len| Vec::from_iter(std::iter::repeat_with(|| rng.u8(..)).take(len));
        let (small, kind) = (number.to_be_bytes().to_vec(), number as usize % 4);
        match self {
            Self::Clustered if kind == 0 => [vec![0; 12], small].concat(),
            Self::Clustered if kind == 1 => [vec![0; 6], random(14)].concat(),
            Self::Clustered if kind == 2 => [vec![0x42], vec![0; 11], small].concat(),
            Self::Uniform | Self::Clustered => random(20),
            Self::SharedPrefix if kind == 0 => [vec![7; 20], vec![0; 24], small].concat(),
            Self::SharedPrefix => [vec![kind as u8 / 2 * 0xFF; 20], random(32)].concat(),
            Self::Ragged => {
                (0..rng.usize(1..24)).map(|_| [0, 0, 1, 0xFF][rng.usize(..4)]).collect()
            }
            Self::Exponential => (rng.u128(..) >> rng.u32(..120)).to_be_bytes().to_vec(),
        }
    }
}

pub struct Forest {
    env: Arc<SharedEnv>,
    keys: KeyPattern,
    /// About how many keys there are to draw from.
    size: u64,
    _dir: TempDir,
}

/// The two meta pages of an empty data file. LMDB gives a new file the system's page size, but
/// accepts whichever size an existing file states.
fn empty_file(page_size: usize) -> Vec<u8> {
    let meta_page = |number: u64| {
        let tree = |pad: u32, flags: u64| [u64::from(pad) | flags << 32, 0, 0, 0, 0, u64::MAX];
        let header = [number, 0x08 << 16, 1 << 32 | 0xBEEF_C0DE, 0, FIRST_MAP as u64];
        let words = [&header[..], &tree(page_size as u32, 0x08), &tree(0, 0), &[1, 0]].concat();
        let mut page: Vec<u8> = words.into_iter().flat_map(u64::to_le_bytes).collect();
        page.resize(page_size, 0);
        page
    };
    [meta_page(0), meta_page(1)].concat()
}

impl Forest {
    pub fn new(page_size: usize, keys: KeyPattern, size: u64) -> Self {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join(DATA_FILE), empty_file(page_size)).unwrap();
        let open = |data: &_| Env::open(dir.path(), data, EnvFlags::NO_SYNC, FIRST_MAP);
        let env = SharedEnv::get_or(dir.path(), open).unwrap();
        assert_eq!(env.page_size, page_size);
        LAYOUT.open_remaining(&env, true).unwrap();
        Self { env, keys, size, _dir: dir }
    }

    pub fn read(&self) -> ReadTxn {
        ReadTxn::begin(&self.env).unwrap()
    }

    /// A few keys come up often, and so gather sub-trees of duplicates.
    pub fn key(&self, rng: &mut Rng) -> Vec<u8> {
        let most = [self.size, self.size, self.size / 30, 1][rng.usize(..4)];
        self.keys.nth(rng.u64(..=most))
    }

    pub fn value(&self, table: Table, rng: &mut Rng) -> Vec<u8> {
        let number = rng.u64(..=self.size);
        if table.id == SINGLE.id {
            let longest = if rng.u8(..40) == 0 { 2 * self.env.page_size } else { 40 };
            return vec![rng.u8(..); rng.usize(..longest)];
        }
        if table.id == FORWARD.id {
            return KeyPattern::Clustered.nth(number);
        }
        // Bursts of blocks, far apart.
        let block = (number % 50 + (number / 50).pow(3)) as u32;
        [&[rng.u8(..2)][..], &block.to_le_bytes()].concat()
    }

    /// Commits many random writes. The fraction `deleting` of them are deletions, and the rest are
    /// puts.
    pub fn churn(&self, deleting: f64, rng: &mut Rng) {
        let write = || {
            let mut txn = WriteTxn::begin(&self.env)?;
            for table in TABLES.into_iter().cycle().take(3 * self.size as usize) {
                let (key, value) = (self.key(rng), self.value(table, rng));
                if rng.f64() >= deleting {
                    txn.put(table, &key, &value)?;
                    continue;
                }
                let found = txn.cursor(table)?.at_or_after(&key)?.map(|(key, _)| key.to_vec());
                let Some(key) = found else { continue };
                let duplicate = match table.id == SINGLE.id {
                    true => None,
                    false => txn.cursor(table)?.duplicate_at_or_after(&key, &value)?,
                };
                txn.delete(table, &key, duplicate.map(<[u8]>::to_vec).as_deref())?;
            }
            txn.commit()
        };
        self.env.with_room(write).unwrap();
    }
}
