//! Parses one transaction's output from `prestateTracer` in diff mode.
//!
//! geth and compatible nodes return it from `debug_traceBlockByNumber`:
//!
//! ```text
//! {"pre":  {"0xaa..": {"balance": "0xa", "nonce": 1, "storage": {"0x01..": "0x02.."}}},
//!  "post": {"0xaa..": {"balance": "0x4"}}}
//! ```
//!
//! Much of the meaning lies in what is omitted:
//!
//! - `pre` has each changed account as it was, but omits a zero nonce and empty code.
//! - `post` has only the fields that changed.
//! - An account that is only in `pre` was deleted, and one that is only in `post` was created.
//! - Only changed slots are listed. A slot that is missing on one side is zero on that side.
//!
//! The format cannot show changes outside transactions. anvil 1.7.1, reth, and geth before 1.16.3
//! also do not show that an EIP-7702 delegation was cleared.

use std::collections::BTreeMap;

use alloy_primitives::{Address, Bytes};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{AccountStep, Transaction, cell, key};
use crate::dump::ReadResult;
use crate::json::Members;
use crate::schema::encoding::{self, Word};

/// An account in `pre` or `post`, with its values still unparsed.
#[derive(Deserialize)]
struct RawAccount<'a> {
    #[serde(borrow)]
    balance: Option<&'a RawValue>,
    nonce: Option<&'a RawValue>,
    code: Option<&'a RawValue>,
    #[serde(rename = "codeHash")]
    code_hash: Option<&'a RawValue>,
    storage: Option<Members<'a>>,
}

/// An account in `pre` or `post`. A field is `None` if the tracer omitted it.
#[derive(Default)]
struct PrestateAccount {
    balance: Option<Word>,
    nonce: Option<u64>,
    code: Option<Bytes>,
    storage: BTreeMap<Word, Word>,
}

/// Parses the value of `pre` or of `post`.
fn read_side(json: &[u8]) -> ReadResult<BTreeMap<Address, PrestateAccount>> {
    let read = |raw_account: RawAccount<'_>| -> ReadResult<PrestateAccount> {
        let code = raw_account.code.map(|raw| cell(raw).code()).transpose()?.map(Bytes::from);
        // When code becomes empty, as when a delegation is cleared, geth omits `code` but gives the
        // hash of empty code. Any other hash without code means that the tracer was told to leave
        // code out.
        let code =
            match raw_account
                .code_hash
                .map(|raw| cell(raw).hex("code hash"))
                .transpose()?
                .map(encoding::word_of_code_hash)
            {
                Some(hash) if code.is_none() && hash.is_zero() => Some(Bytes::new()),
                Some(_) if code.is_none() => return Err(
                    "the trace has a code hash without the code; trace again without `disableCode`"
                        .into(),
                ),
                _ => code,
            };
        let slots = raw_account.storage.iter().flat_map(|slots| &slots.0);
        Ok(PrestateAccount {
            balance: raw_account.balance.map(|raw| cell(raw).amount("balance")).transpose()?,
            nonce: raw_account.nonce.map(|raw| cell(raw).number("nonce")).transpose()?,
            code,
            storage: slots
                .map(|(slot, value)| Ok((key(slot).hex("slot")?, cell(value).hex("slot's value")?)))
                .collect::<ReadResult<_>>()?,
        })
    };
    let accounts: Members<'_, RawAccount<'_>> = serde_json::from_slice(json)?;
    accounts
        .0
        .into_iter()
        .map(|(address, raw_account)| Ok((key(&address).address()?, read(raw_account)?)))
        .collect()
}

impl Transaction {
    /// Builds a transaction from the raw JSON of its `pre` and `post` members.
    pub fn of_prestate(pre: &[u8], post: &[u8]) -> ReadResult<Self> {
        let (pre, mut post) = (read_side(pre)?, read_side(post)?);
        let listed = pre
            .into_iter()
            .map(|(address, before)| account_step(address, before, post.remove(&address)));
        let mut account_steps: Vec<AccountStep> = listed.collect();
        // What remains in `post` was not in `pre`, so those accounts were empty before.
        let empty = || PrestateAccount { balance: Some(Word::ZERO), ..PrestateAccount::default() };
        account_steps.extend(
            post.into_iter().map(|(address, after)| account_step(address, empty(), Some(after))),
        );
        Ok(Self { account_steps, has_whole_accounts: true })
    }
}

/// Combines the two sides of an account, and fills in what the tracer omitted. `after` is `None` if
/// the account is not in `post`, which means that it was deleted.
fn account_step(
    address: Address,
    before: PrestateAccount,
    after: Option<PrestateAccount>,
) -> AccountStep {
    let (nonce, code) = (before.nonce.unwrap_or(0), before.code.unwrap_or_default());
    let is_created = before.balance == Some(Word::ZERO)
        && nonce == 0
        && code.is_empty()
        && before.storage.values().all(|value| value.is_zero());
    let is_deleted = after.is_none();
    let mut after = after.unwrap_or_else(|| PrestateAccount {
        balance: Some(Word::ZERO),
        nonce: Some(0),
        code: Some(Bytes::new()),
        storage: BTreeMap::new(),
    });
    let listed = before
        .storage
        .into_iter()
        .map(|(slot, from)| (slot, from, after.storage.remove(&slot).unwrap_or_default()));
    let mut slots: Vec<_> = listed.collect();
    slots.extend(after.storage.into_iter().map(|(slot, to)| (slot, Word::ZERO, to)));
    AccountStep {
        address,
        balance: after.balance.or(before.balance).map(|balance| (before.balance, balance)),
        nonce: Some((nonce, after.nonce.unwrap_or(nonce))),
        code: Some((code.clone(), after.code.unwrap_or(code))),
        slots,
        is_created,
        is_deleted,
    }
}
