//! Separates a dump's chain dumps from its other files, and resolves its URLs.
//!
//! With the `execute` feature, every ingest starts here. Files are classified by their first bytes.
//! The exception is a URL with the name of an Era1 or Ere file, which is not fetched until it is
//! known to be needed. If there turn out to be no chain dumps, `Database::ingest` loads `others` in
//! the usual way.

use std::sync::Arc;

use rayon::prelude::*;

use super::mirror::{self, RemoteFile};
use super::name::EraName;
use crate::chain::networks::Network;
use crate::dump::http::{Download, Link};
use crate::dump::input::chain_dump::{ChainDumpKind, kind_of};
use crate::dump::input::{Input, as_url};
use crate::dump::{Dump, ReadResult};
use crate::{Error, Progress, Result};

/// A dump's inputs, grouped by how they are read.
#[derive(Default)]
pub(in crate::dump) struct ClassifiedInputs {
    /// Chain dumps in files and pipes, and remote ones without an epoch in their names, which are
    /// read as they arrive.
    pub(super) inputs: Vec<Input>,
    /// Chain dumps whose URLs name their epochs. Those that are needed are downloaded ahead of
    /// execution.
    pub(super) remote: Vec<(EraName, RemoteFile)>,
    /// Everything that is not a chain dump, with the base state first if there is one.
    pub others: Vec<Input>,
}

/// An input that streams the URL's content once it is read.
fn downloaded(link: Link) -> Input {
    Input::streamed(link.shown().to_owned(), Box::new(Download::new(link)))
}

/// Which kind of chain dump the input is, if any. A file that cannot be read counts as none, so
/// that the reader of the other files reports what is wrong with it.
fn chain_dump_kind(input: &Input) -> ReadResult<Option<ChainDumpKind>> {
    input.peek().map_or(Ok(None), |start| kind_of(&start))
}

impl ClassifiedInputs {
    /// Classifies all of the dump's inputs. `local` are those that are not URLs, with the base
    /// state first if it is among them. The URLs are taken from `dump`.
    pub fn classify(dump: &Dump, local: Vec<Input>, progress: &Arc<Progress>) -> Result<Self> {
        let (mut sources, mut local) = (Self::default(), local.into_iter());
        if let Some((path, _)) = &dump.base {
            let link = as_url(path).map(|url| Link::new(url, progress)).transpose()?;
            sources.others.extend(link.map(downloaded).or_else(|| local.next()));
        }
        for url in dump.paths.iter().filter_map(|path| as_url(path)) {
            let link = Link::new(url, progress)?;
            sources.add_url(link.clone()).map_err(|fault| fault.at(link.shown()))?;
        }

        // Regular files are examined in parallel, and pipes one by one in the loop below.
        let local: Vec<Input> = local.collect();
        let of_file = |input: &Input| input.size.map(|_| chain_dump_kind(input));
        let of_files: Vec<_> = local.par_iter().map(of_file).collect();
        let mut has_opened_pipe = false;
        for (input, of_file) in local.into_iter().zip(of_files) {
            // One program may be filling several pipes in turn, and then opening the second before
            // the first is drained would block forever. So after the first pipe, further ones are
            // examined only if a chain dump has been found.
            let kind = match of_file {
                Some(kind) => kind,
                None if has_opened_pipe && !sources.has_blocks() => Ok(None),
                None => chain_dump_kind(&input),
            };
            has_opened_pipe |= input.size.is_none();
            match kind.map_err(|fault| fault.at(&input))? {
                Some(_) => sources.inputs.push(input),
                None => sources.others.push(input),
            }
        }
        if sources.has_blocks() {
            sources.tidy_mirror_copy(usize::from(dump.base.is_some()));
        }
        progress.check().map(|()| sources)
    }

    /// Whether any input is a chain dump.
    pub fn has_blocks(&self) -> bool {
        !self.inputs.is_empty() || !self.remote.is_empty()
    }

    /// The name of one of the chain dumps, for an error that applies to them all.
    pub(super) fn first_name(&self) -> String {
        let remote = self.remote.first().map(|(_, file)| file.link.shown().to_owned());
        self.inputs.first().map(Input::to_string).or(remote).unwrap_or_default()
    }

    /// Classifies a URL as a chain dump, a mirror's index page, or another file. For an index page,
    /// it adds all the chain dumps that the page lists.
    fn add_url(&mut self, link: Link) -> ReadResult<()> {
        if let Some(era) = EraName::of(link.shown()) {
            self.remote.push((era, RemoteFile { link, checksum: None }));
            return Ok(());
        }
        let input = downloaded(link.clone());
        let start = input.peek()?;
        if kind_of(&start)?.is_some() {
            self.inputs.push(input);
        } else if link.shown().ends_with('/') || start.trim_ascii_start().starts_with(b"<") {
            for file in mirror::list(&link, input.bytes()?)? {
                match EraName::of(file.link.shown()) {
                    Some(era) => self.remote.push((era, file)),
                    None => self.inputs.push(downloaded(file.link)),
                }
            }
        } else {
            self.others.push(input);
        }
        Ok(())
    }

    /// Cleans up `others` from the index `first` on, in a dump that has chain dumps.
    ///
    /// A local copy of a mirror includes its list of checksums and its index page, which are
    /// dropped. A file that is named like a chain dump but does not begin like one is moved to the
    /// chain dumps, so that it is reported as damaged instead of being skipped.
    fn tidy_mirror_copy(&mut self, first: usize) {
        let name = |input: &Input| {
            input.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
        };
        let is_companion = |input: &mut Input| {
            let name = name(input);
            name.starts_with("checksums") && name.ends_with(".txt") || name.starts_with("index.htm")
        };
        self.others.extract_if(first.., is_companion).for_each(drop);
        self.inputs
            .extend(self.others.extract_if(first.., |input| EraName::of(&name(input)).is_some()));
    }

    /// Drops the remote files of other networks than that of `chain_id`, since a mirror may keep
    /// several in one folder. If no file is named after that network, all must be of one network.
    pub(super) fn keep_network(&mut self, chain_id: u64) -> Result<()> {
        let own = Network::of(Some(chain_id)).map(|network| network.name);
        if self.remote.iter().any(|(era, _)| Some(&*era.network) == own) {
            self.remote.retain(|(era, _)| Some(&*era.network) == own);
        }
        let mut networks = self.remote.iter().map(|(era, _)| &era.network);
        let first = networks.next();
        match first.zip(networks.find(|network| Some(*network) != first)) {
            Some((one, other)) => Err(Error::invalid(format!(
                "the URLs lead to files of several networks, such as {one} and {other}; give the URLs of one network's files"
            ))),
            None => Ok(()),
        }
    }
}
