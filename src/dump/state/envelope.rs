//! Reads the envelope of a base state: everything in its file besides the accounts.
//!
//! The envelope may give the state's block, the chain id, the fork schedule and the state root.
//! Each tool has its own names for them, so most functions here try several places in turn.
//! `dump::chain_file` uses the same functions to read only the chain from a genesis.

use super::genesis::Genesis;
use super::{StateDump, forks_of, mistakes_in, params_of};
use crate::dump::cell::Cell;
use crate::dump::object::{Nested, Object};
use crate::dump::sink::Sink;
use crate::dump::table::Column;
use crate::dump::{ReadError, ReadResult};
use crate::json::Members;
use crate::write::row::RowOrigin;

pub(in crate::dump) const NO_BLOCK: &str = "this is a state dump that does not say which block it is from; \
    give it with --state FILE --state-block N";

/// Follows `path` through nested JSON objects, ignoring the case of names, and returns the value at
/// its end. Returns a null cell if `json` is `None` or any member on the way is missing.
pub(super) fn member<'j>(json: Option<&'j [u8]>, path: &[&str]) -> ReadResult<Cell<'j>> {
    let Some((wanted, rest)) = path.split_first() else {
        return Ok(json.map(Cell::of_json).unwrap_or_default());
    };
    let Some(object) = json.filter(|json| json.starts_with(b"{")) else { return Ok(Cell::Null) };
    let members = serde_json::from_slice::<Members<'_>>(object)?.0;
    let found = members.iter().find(|(name, _)| name.0.eq_ignore_ascii_case(wanted));
    member(found.map(|(_, value)| value.get().as_bytes()), rest)
}

/// The text of a cell. For an object or an array that is its raw JSON, which `member` can search.
pub(super) fn text_of(cell: Cell<'_>) -> Option<&[u8]> {
    if let Cell::Text(text) = cell { Some(text) } else { None }
}

/// The block that the envelope states, if any.
///
/// It may come from anvil's dump, from the first line of an export, from the `number` of a genesis,
/// or from a saved request. A `number` of 0 is ignored, because tools that write a later state in
/// the form of a genesis leave it at 0.
pub(in crate::dump) fn block_of_state(envelope: &Object) -> ReadResult<Option<u32>> {
    let (record, nested) = (envelope.record(), |nested| member(envelope.nested(nested), &[]));
    // `best_block_number` comes first, because on Arbitrum anvil's `block` has the number of the
    // parent chain's block.
    let numbers = [
        nested(Nested::BestBlock)?,
        member(text_of(record[Column::Block]), &["number"])?,
        member(text_of(record[Column::Blockseek]), &["first_block"])?,
    ];
    if let Some(number) = numbers.into_iter().find(|number| !number.is_null()) {
        return number.block().map(Some);
    }
    let of_genesis = nested(Nested::Number)?.optional(Cell::block)?.filter(|number| *number != 0);
    Ok(of_genesis.or(envelope.stated_block().ok().flatten()))
}

/// The chain id from a genesis's `config` or a chainspec's `params`. A chainspec without one is
/// taken to use its network id.
pub(in crate::dump) fn chain_id_of(envelope: &Object) -> ReadResult<Option<u64>> {
    let [config, params] = [Nested::Config, Nested::Params].map(|nested| envelope.nested(nested));
    let ids = [
        member(config, &["chainId"])?,
        member(params, &["chainId"])?,
        member(params, &["networkId"])?,
    ];
    ids.into_iter().find(|id| !id.is_null()).map(|id| id.number("chain id")).transpose()
}

impl StateDump<'_> {
    /// Stages the fork schedule and the chain's parameters, and keeps the header fields of a
    /// genesis.
    ///
    /// The state is useful even without a schedule. So one that cannot be read gets only a warning,
    /// unless the ingest is strict.
    fn read_chain(
        &mut self,
        object: &Object,
        chain_id: Option<u64>,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<()> {
        let forks = match forks_of(object, chain_id) {
            Err(ReadError::Bad(cause)) if !sink.is_strict => {
                sink.warn(format!(
                    "its fork schedule was left out, because it cannot be read: {cause}"
                ));
                Vec::new()
            }
            forks => forks?,
        };
        mistakes_in(object, &forks).into_iter().for_each(|mistake| sink.warn(mistake));
        let source = RowOrigin::new(sink.file, 0);
        sink.stage.forks(&forks, &params_of(object), source)?;
        if self.block == 0 && object.has_accounts {
            self.genesis = Some(Genesis::read(object, forks)?);
        }
        Ok(())
    }

    /// Processes the complete envelope. For a file that is one object, this comes after the
    /// accounts.
    pub fn envelope(&mut self, object: &Object, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
        if object.nested(Nested::Next).is_some_and(|next| !matches!(next, b"null" | b"\"\"")) {
            return Err(
                "this is only a part of the state: it has a `next` key; dump again without --limit"
                    .into(),
            );
        }
        let stated = block_of_state(object)?;
        // The rows may have been written already, so the block can no longer be changed.
        if let Some(stated) = stated.filter(|stated| *stated != self.block) {
            let not =
                if self.is_block_guessed { String::new() } else { format!(", not {}", self.block) };
            return Err(format!(
                "this is the state at block {stated}{not}; give it with --state FILE --state-block {stated}"
            )
            .into());
        }
        let [params, genesis] =
            [Nested::Params, Nested::Genesis].map(|nested| object.nested(nested));
        let is_chainspec = genesis.is_some() || params.is_some_and(|json| json.starts_with(b"{"));
        self.is_block_guessed &= stated.is_none() && !is_chainspec;

        let chain_id = chain_id_of(object)?;
        chain_id.into_iter().for_each(|chain_id| sink.chain(chain_id));
        self.read_chain(object, chain_id, sink)?;
        let start = member(params, &["accountStartNonce"])?;
        if let Some(start @ 1..) = start.optional(|cell| cell.number("`accountStartNonce`"))? {
            sink.warn(format!(
                "`accountStartNonce` is {start}, which a node gives as the nonce of an absent account; the index gives 0"
            ));
        }

        let record = object.record();
        let roots = [
            record[Column::Root],
            record[Column::StateRoot],
            member(object.nested(Nested::StateHash), &[])?,
            member(genesis, &["stateRoot"])?,
        ];
        roots.into_iter().try_for_each(|root| self.root_check.expect(root))
    }

    /// Takes one item of the `blocks` array in anvil's dump. If it is the state's own block, the
    /// state root in its header is kept for an advisory check.
    pub fn past_block(&mut self, json: &[u8]) -> ReadResult<()> {
        let header = text_of(member(Some(json), &["header"])?);
        if member(header, &["number"])?.block().is_ok_and(|number| number == self.block) {
            self.root_check.set_advisory_root(member(header, &["stateRoot"])?);
        }
        Ok(())
    }
}
