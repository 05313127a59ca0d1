//! Lists and downloads the files of a mirror, which is a folder of chain dumps on a web server.
//!
//! `sources.rs` calls `list` with the folder's index page, and `order.rs` calls `download_ahead`
//! with the files that it needs. The page is not parsed as HTML: it is only searched for file
//! names. Every file is then requested from the folder that the user named, wherever the page's
//! links point, so a page cannot direct requests to another host.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};

use alloy_primitives::B256;
use sha2::{Digest, Sha256};

use super::name::{EraName, split_extension};
use crate::dump::http::{Download, Link};
use crate::dump::input::chain_dump::BEACON_ERA;
use crate::dump::{ReadError, ReadResult};
use crate::error::IoContext;
use crate::{Error, Result};

/// The size limit for an index page and for a list of checksums, which are read into memory whole.
const MAX_PAGE_SIZE: u64 = 32 << 20;
/// The names under which mirrors publish the SHA-256 of their files.
const CHECKSUM_LISTS: [&str; 2] = ["checksums.txt", "checksums_sha256.txt"];
/// A file that fails its checksum is downloaded this many times in all, in case a proxy damaged it.
const TRIES_FOR_CHECKSUM: usize = 2;
/// The most bytes that are hashed and written to a downloaded file at a time.
const DOWNLOAD_BUFFER_SIZE: usize = 1 << 18;

/// A chain dump to download.
pub(super) struct RemoteFile {
    pub link: Link,
    /// Its SHA-256, if the mirror states one.
    pub checksum: Option<B256>,
}

fn read_page(page: impl Read) -> ReadResult<String> {
    let mut bytes = Vec::new();
    if page.take(MAX_PAGE_SIZE + 1).read_to_end(&mut bytes)? as u64 > MAX_PAGE_SIZE {
        return Err(format!("the page is over the limit of {} MiB", MAX_PAGE_SIZE >> 20).into());
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// Splits text into runs of the characters that file names have. That finds a name whether it is in
/// a link, in plain text or in embedded JSON.
fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_ascii_alphanumeric() && !matches!(letter, '.' | '-' | '_'))
}

/// The names of the chain dumps on an index page, with one file for each epoch.
fn names_on(page: &str) -> ReadResult<Vec<&str>> {
    let is_dump = |word: &&str| {
        let (stem, extension) = split_extension(word);
        !stem.is_empty() && ["era1", "ere", "erae", "rlp", "blocks"].contains(&extension)
    };
    let names: BTreeSet<&str> = words(page).filter(is_dump).collect();
    let mut by_epoch = BTreeMap::new();
    for (name, era) in names.iter().filter_map(|name| Some((*name, EraName::of(name)?))) {
        // Era1 stops at the Merge, in the middle of an epoch, so Ere is preferred if there are
        // both.
        let chosen = by_epoch.entry(era).or_insert(name);
        if split_extension(chosen).1 == "era1" {
            *chosen = name;
        }
    }
    // If some files are named by epoch, other words with such an extension are taken to come from
    // the page's prose or scripts, and are ignored.
    match (by_epoch.is_empty(), names.is_empty()) {
        (false, _) => Ok(by_epoch.into_values().collect()),
        (_, false) => Ok(names.into_iter().collect()),
        _ if words(page).any(|word| split_extension(word).1 == "era") => Err(BEACON_ERA.into()),
        _ => Err("the page names no .era1, .ere, .erae or .rlp file; give the URL of the folder that holds them".into()),
    }
}

/// Finds the checksum of each of `names` in a mirror's list.
///
/// A line has a sum and a name, as `sha256sum` writes them. geth's lists have only a sum on each
/// line, in the order of the epochs. Those are used only if there are as many sums as names.
fn checksums<'n>(list: &str, names: &[&'n str]) -> HashMap<&'n str, B256> {
    let (mut by_name, mut by_line) = (HashMap::new(), Vec::new());
    for line in list.lines() {
        let sum = words(line).find_map(|word| word.parse::<B256>().ok());
        match words(line).filter(|word| word.contains('.')).last() {
            Some(name) => by_name.extend(sum.map(|sum| (name, sum))),
            None => by_line.extend(sum),
        }
    }
    let in_order = (by_line.len() == names.len()).then_some(by_line);
    let sum_of = |place: usize, name| by_name.get(name).or(in_order.as_ref().map(|it| &it[place]));
    let known =
        names.iter().enumerate().filter_map(|(place, name)| Some((*name, *sum_of(place, *name)?)));
    known.collect()
}

/// The chain dumps that the index page of `folder` names.
pub(super) fn list(folder: &Link, page: impl Read) -> ReadResult<Vec<RemoteFile>> {
    let page = read_page(page)?;
    let names = names_on(&page)?;
    // Blocks are checked against their hashes in any case, so it is not an error if the list of
    // checksums is missing or cannot be fetched.
    let list = words(&page).find(|word| CHECKSUM_LISTS.contains(word));
    let list = list.and_then(|name| read_page(Download::new(folder.file_in_folder(name))).ok());
    let sums = checksums(&list.unwrap_or_default(), &names);
    let file =
        |name| RemoteFile { link: folder.file_in_folder(name), checksum: sums.get(name).copied() };
    Ok(names.iter().copied().map(file).collect())
}

/// Downloads `link` into `file`, and returns its SHA-256. `dir` is only named in errors.
fn download_into(file: &mut File, link: &Link, dir: &Path) -> Result<B256> {
    let (mut download, mut hash) = (Download::from_known_host(link.clone()), Sha256::new());
    let mut buffer = vec![0; DOWNLOAD_BUFFER_SIZE];
    loop {
        let len =
            download.read(&mut buffer).map_err(|error| ReadError::from(error).at(link.shown()))?;
        if len == 0 {
            return Ok(B256::from_slice(&hash.finalize()));
        }
        hash.update(&buffer[..len]);
        file.write_all(&buffer[..len])
            .context(format_args!("downloading into {}", dir.display()))?;
    }
}

/// Downloads a file into `dir`, verifies its checksum if it has one, and returns it rewound. The
/// temporary file has no name, so not even `kill -9` leaves it behind.
fn download(remote: &RemoteFile, dir: &Path) -> Result<File> {
    for _ in 0..TRIES_FOR_CHECKSUM {
        let mut file = tempfile::tempfile_in(dir).context(dir.display())?;
        let sum = download_into(&mut file, &remote.link, dir)?;
        if remote.checksum.is_none_or(|stated| stated == sum) {
            return file.rewind().context(dir.display()).map(|()| file);
        }
    }
    Err(Error::input(
        remote.link.shown(),
        "its SHA-256 is not the one in the mirror's list of checksums; use another mirror",
    ))
}

/// Downloads `files` in order on a new thread, which ends at the first failure or when it finds the
/// receiver dropped.
///
/// At most three files are on disk at once: the one that the receiver has taken, one that waits in
/// the channel, and one that is being downloaded.
pub(super) fn download_ahead(files: Vec<RemoteFile>, dir: PathBuf) -> Receiver<Result<File>> {
    let (sender, receiver) = mpsc::sync_channel(1);
    let failed = sender.clone();
    let work = move || {
        for remote in files {
            let file = download(&remote, &dir);
            let has_failed = file.is_err();
            if sender.send(file).is_err() || has_failed {
                break;
            }
        }
    };
    if let Err(error) = std::thread::Builder::new().spawn(work).context("starting a thread") {
        let _ = failed.send(Err(error));
    }
    receiver
}
