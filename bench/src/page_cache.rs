//! Puts a B-tree's file into the state that it has when it is far larger than memory: the pages
//! that every read passes through are cached, and the rest is not.

use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::{Advice, fadvise};

use crate::tool;

pub const PAGE_SIZE: usize = 4096;

// LMDB and MDBX agree on these flags of a page, and of a node.
const BRANCH: u16 = 0x01;
const LEAF: u16 = 0x02;
const POINTS_TO_OTHER_PAGES: u8 = 0x03;

#[derive(Clone, Copy)]
pub enum Cached {
    Nothing,
    Branches,
    /// Also the leaves that hold mostly pointers, to large values or to trees of duplicates. Like
    /// the branches they are about a hundredth of a file, and every read passes through one.
    AllPointers,
}

#[derive(Clone, Copy)]
enum Engine {
    Lmdb,
    Mdbx,
}

impl Engine {
    /// The least of [`Cached`] that has this page, if any has.
    fn rank(self, page: &[u8; PAGE_SIZE], number: u64) -> Option<Cached> {
        let short = |at: usize| usize::from(u16::from_ne_bytes([page[at], page[at + 1]]));
        // MDBX counts a page's offsets from the end of its header, and LMDB from its start.
        let (has_header, header, base) = match self {
            Self::Lmdb => (page[..8] == number.to_ne_bytes(), 16, 0),
            Self::Mdbx => (page[16..20] == (number as u32).to_ne_bytes(), 20, 20),
        };
        match short(10) as u16 {
            BRANCH if has_header => Some(Cached::Branches),
            LEAF if has_header => {
                let nodes = (short(12) + base - header) / 2;
                let flags = |node| page[short(header + 2 * node) + base + 4];
                let pointers = (0..nodes).filter(|it| flags(*it) & POINTS_TO_OTHER_PAGES != 0);
                (pointers.count() * 2 > nodes).then_some(Cached::AllPointers)
            }
            _ => None,
        }
    }
}

/// A contender's folder, and what of it would stay cached.
pub struct ColdFiles {
    folder: PathBuf,
    file: PathBuf,
    pages: Vec<(u64, Cached)>,
}

impl ColdFiles {
    /// For LMDB and MDBX it finds the pages. A folder with a file `hash` is Elias-Fano's, whose
    /// perfect hash does the work of the branches. Any other has nothing cached.
    pub fn of(folder: &Path) -> Result<Self> {
        let kinds =
            [("data.mdb", Some(Engine::Lmdb)), ("mdbx.dat", Some(Engine::Mdbx)), ("hash", None)];
        let mut files = Self { folder: folder.into(), file: PathBuf::new(), pages: Vec::new() };
        let Some((name, engine)) = kinds.into_iter().find(|it| folder.join(it.0).exists()) else {
            return Ok(files);
        };
        files.file = folder.join(name);
        let mut reader = BufReader::with_capacity(1 << 20, File::open(&files.file)?);
        let mut page = [0; PAGE_SIZE];
        for number in 0..fs::metadata(&files.file)?.len() / PAGE_SIZE as u64 {
            reader.read_exact(&mut page)?;
            let rank = engine.map_or(Some(Cached::Branches), |engine| engine.rank(&page, number));
            files.pages.extend(rank.map(|rank| (number * PAGE_SIZE as u64, rank)));
        }
        Ok(files)
    }

    fn offsets(&self, cached: Cached) -> impl Iterator<Item = u64> {
        self.pages.iter().filter(move |(_, rank)| *rank as u8 <= cached as u8).map(|it| it.0)
    }

    pub fn bytes(&self, cached: Cached) -> f64 {
        (self.offsets(cached).count() * PAGE_SIZE) as f64
    }

    /// No process may have the files mapped.
    pub fn reset(&self, cached: Cached) -> Result<()> {
        tool::evict(&self.folder)?;
        if self.offsets(cached).next().is_none() {
            return Ok(());
        }
        let file = File::open(&self.file)?;
        fadvise(&file, 0, None, Advice::Random)?;
        for offset in self.offsets(cached) {
            fadvise(&file, offset, (PAGE_SIZE as u64).try_into().ok(), Advice::WillNeed)?;
        }
        // Reading a byte waits until its page has arrived.
        Ok(self.offsets(cached).try_for_each(|offset| file.read_exact_at(&mut [0], offset))?)
    }
}
