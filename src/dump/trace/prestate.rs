//! `prestateTracer` in diff mode.

use std::collections::BTreeMap;

use alloy_primitives::{Address, Bytes};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Trace, cell, key};
use crate::dump::Reading;
use crate::dump::senders::{CodeSeen, Party};
use crate::json::Members;
use crate::schema::wire::{self, Word};
use crate::types::is_contract;
use crate::write::row::Kind;

#[derive(Deserialize)]
struct Written<'a> {
    #[serde(borrow)]
    balance: Option<&'a RawValue>,
    nonce: Option<&'a RawValue>,
    code: Option<&'a RawValue>,
    #[serde(rename = "codeHash")]
    code_hash: Option<&'a RawValue>,
    storage: Option<Members<'a>>,
}

#[derive(Default)]
struct Side {
    balance: Option<Word>,
    nonce: Option<Word>,
    code: Option<Bytes>,
    storage: BTreeMap<Word, Word>,
}

fn read_side(json: &[u8]) -> Reading<BTreeMap<Address, Side>> {
    let read = |written: Written<'_>| -> Reading<Side> {
        let code = written.code.map(|raw| cell(raw).code()).transpose()?.map(Bytes::from);
        // geth leaves out code that becomes empty, as when a delegation ends, but gives its hash.
        let code =
            match written
                .code_hash
                .map(|raw| cell(raw).hex("code hash"))
                .transpose()?
                .map(wire::word_of_code_hash)
            {
                Some(hash) if code.is_none() && hash.is_zero() => Some(Bytes::new()),
                Some(_) if code.is_none() => return Err(
                    "the trace has a code hash without the code; trace again without `disableCode`"
                        .into(),
                ),
                _ => code,
            };
        let slots = written.storage.iter().flat_map(|slots| &slots.0);
        Ok(Side {
            balance: written.balance.map(|raw| cell(raw).amount("balance")).transpose()?,
            nonce: written.nonce.map(|raw| cell(raw).nonce()).transpose()?,
            code,
            storage: slots
                .map(|(slot, value)| Ok((key(slot).hex("slot")?, cell(value).hex("slot's value")?)))
                .collect::<Reading<_>>()?,
        })
    };
    let accounts: Members<'_, Written<'_>> = serde_json::from_slice(json)?;
    accounts
        .0
        .into_iter()
        .map(|(address, written)| Ok((key(&address).address()?, read(written)?)))
        .collect()
}

impl Trace {
    /// Adds the next transaction, given its `pre` and `post`.
    pub fn add_prestate(&mut self, pre: &[u8], post: &[u8]) -> Reading<()> {
        let step = self.next_step()?;
        let (pre, mut post) = (read_side(pre)?, read_side(post)?);
        for (address, before) in pre {
            self.add_account(address, step, before, post.remove(&address));
        }
        for (address, after) in post {
            self.add_account(
                address,
                step,
                Side { balance: Some(Word::ZERO), ..Side::default() },
                Some(after),
            );
        }
        self.end_transaction(step);
        Ok(())
    }

    fn add_account(&mut self, address: Address, step: u32, before: Side, after: Option<Side>) {
        let (nonce, code) = (before.nonce.unwrap_or_default(), before.code.unwrap_or_default());
        if before.balance == Some(Word::ZERO)
            && nonce.is_zero()
            && code.is_empty()
            && before.storage.values().all(|value| value.is_zero())
        {
            self.block.account_at(address, step).mark(Kind::Born);
        }
        let mut after = match after {
            Some(after) => after,
            None if self.delete(address, step, before.storage.keys().copied()) => Side {
                balance: Some(Word::ZERO),
                nonce: Some(Word::ZERO),
                code: Some(Bytes::new()),
                storage: BTreeMap::new(),
            },
            None => Side { storage: before.storage.clone(), ..Side::default() },
        };
        let seen = match &after.code {
            Some(to) if *to != code => CodeSeen::of_change(&code, to),
            _ if code.is_empty() => CodeSeen::Absent,
            _ if is_contract(&code) => CodeSeen::Contract,
            // Some tracers leave out code that becomes empty.
            _ => CodeSeen::Nothing,
        };
        if seen == CodeSeen::Begun {
            self.deploy(address, step);
        }
        let [was, is] = [nonce, after.nonce.unwrap_or(nonce)].map(|nonce| wire::u64_of(&nonce));
        if is > was {
            let balance_moved = after.balance.is_some_and(|wei| Some(wei) != before.balance);
            self.parties.push(Party { address, nonce_rise: is - was, balance_moved, code: seen });
        }

        let mut account = self.block.account_at(address, step);
        if let Some(balance) = after.balance.or(before.balance) {
            account.value(Kind::Balance, before.balance, balance);
        }
        account.value(Kind::Nonce, Some(nonce), after.nonce.unwrap_or(nonce));
        for (slot, from) in before.storage {
            account.storage_from(slot, from, after.storage.remove(&slot).unwrap_or_default());
        }
        for (slot, to) in after.storage {
            account.storage_from(slot, Word::ZERO, to);
        }
        let code_after = after.code.unwrap_or_else(|| code.clone());
        self.code(address, step, code, code_after);
    }
}
