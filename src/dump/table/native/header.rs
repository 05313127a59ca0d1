//! Reads a line of the native dump that has no address, and so describes the block itself.
//!
//! The line may have `block_hash`, `timestamp` and `state_root`. It may also have `header`, an
//! object with further fields in the spelling of JSON-RPC. An export adds members of its own to
//! that object, which `HeaderExtras` describes.

use super::Native;
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::dump::header::HeaderReader;
use crate::dump::sink::Sink;
use crate::dump::table::blocks::brief_header;
use crate::dump::table::{Column, Record};
use crate::export::terms::HeaderExtras;
use crate::{FullHeader, HeaderField};

impl Native {
    /// Stages the header that the line gives for `block`.
    pub(super) fn header(
        &mut self,
        block: u32,
        record: &Record<'_>,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<()> {
        let (mut brief, mut read) = (brief_header(record)?, HeaderReader::new(block.into()));
        if let Some(json) = record[Column::Header].optional(|cell| cell.text("header"))? {
            match read.add_object(json.as_bytes()) {
                Ok(()) => {
                    let extras = serde_json::from_str::<HeaderExtras>(json).unwrap_or_default();
                    read.header.is_presumed = block == 0 && extras.presumed;
                    for (address, is_empty) in extras.empty_accounts {
                        let address = Cell::Text(address.as_bytes()).address()?;
                        read.body.empty_accounts.push((address, is_empty));
                    }
                }
                Err(_) => {
                    let fault = "the `header` is not a JSON object".into();
                    read.unreadable = Some((HeaderField::Hash, fault));
                }
            }
        }
        // The hash, the time and the state root can be both on the line and inside `header`. They
        // must agree, and either place may supply them. A header that was only derived from a
        // genesis file is not confirmed, so its fields are not merged into the line's.
        if !read.header.is_presumed {
            let inner = read.header.trusted_brief();
            if let Some(field) =
                FullHeader::default().with(inner).conflict(&FullHeader::default().with(brief))
            {
                return Err(format!(
                    "the `{}` inside `header` differs from the one given elsewhere on the line",
                    field.name()
                )
                .into());
            }
            brief = FullHeader::default().with(brief).with(inner).brief();
        }
        // An export's headers are not checked against their hashes. They may be partial, and the
        // exporting index has already warned about any mismatch.
        self.headers.stage(read, brief, self.preamble.is_none(), sink)
    }
}
