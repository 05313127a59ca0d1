//! The database that revm runs a call on. It loads values lazily, and records the call's read set.
//!
//! # Why loading is lazy
//!
//! revm asks for a whole account (balance, nonce and code hash) as soon as a call touches it, and
//! it takes the whole header before the call starts. A partial index may know an account's code but
//! not its balance, and a call that never uses that balance should still succeed. The history of a
//! call also needs an exact read set, so that it can skip the blocks that changed only other
//! values.
//!
//! # How it works
//!
//! 1. Before each instruction, the inspector in `inspector.rs` calls [`CallState::need`] for each
//!    account field that the instruction depends on. That looks the value up and adds it to the
//!    read set. Only such a lookup can fail for an unknown or uncertain value. Slots need no
//!    inspector, because revm asks for them one at a time.
//! 2. When revm loads an account, it gets the overrides and the fields that have been looked up so
//!    far. Every other field is a *placeholder*: the value that an absent account has.
//! 3. revm keeps a loaded account for the rest of the transaction. If a later lookup shows that one
//!    of its placeholders was wrong, the attempt is abandoned, and `run.rs` restarts the call.
//! 4. The read set survives a restart, so the next attempt gets that value right. To avoid further
//!    restarts, accounts are from then on loaded with every field that the index is certain of.
//!    Those fields still join the read set only when an instruction depends on them.
//!
//! For example, a call to a contract looks up only its code, so revm loads it with a balance of
//! zero. If the contract then executes SELFBALANCE and the real balance is 5, the call restarts.
//!
//! Each restart adds a value to the read set, so the same placeholder never causes two. The outcome
//! of an attempt that finishes does not depend on any wrong placeholder.
//!
//! # Errors
//!
//! The inspector's hooks cannot return errors. Every failure is therefore stored in
//! [`CallState::stop`] by [`CallState::attempt`], and revm gets a default value. The inspector then
//! halts the EVM, and `run.rs` discards revm's outcome and reports the stored error.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use alloy_primitives::{Address, B256, Bytes, KECCAK256_EMPTY, U256, keccak256};
use revm::Database;
use revm::context::BlockEnv;
use revm::primitives::hardfork::SpecId;
use revm::state::{AccountInfo, Bytecode};

use super::family::{Family, STYLUS_PREFIX, difference};
use super::rules::{CallRules, CallSchedule};
use super::values::is_certain;
use super::{Archive, Call};
use crate::read::ValueKey;
use crate::schema::encoding::{u64_of, u256_of, word_of_u64};
use crate::{Account, Cursor, Error, Field, FullHeader, HeaderField, Result};

/// The time limit of a call at one block, including its restarts. It is geth's default. Time spent
/// waiting for a node does not count.
const TIME_LIMIT: Duration = Duration::from_secs(5);
/// The limit on the bytes of code that a call may load. Gas keeps the EVM's own memory small, but
/// the same gas would pay for loading far more code than this.
const MAX_CODE: usize = 64 << 20;
/// The most cached code that is carried over to the next block. It counts towards [`MAX_CODE`],
/// so keeping more would save analysis but leave the next call less room.
const MAX_CODE_CARRIED_OVER: usize = MAX_CODE / 8;
/// The balance, nonce and code hash of an absent account, indexed by `Field as usize`.
pub(super) const ABSENT: [B256; 3] = [B256::ZERO, B256::ZERO, KECCAK256_EMPTY];
/// The miner's address when the real one is unknown. Nobody has this address's key, so no real call
/// refers to it.
const PLACEHOLDER_MINER: Address = Address::repeat_byte(0xFB);

/// Why the current attempt at a call must be abandoned.
pub(super) enum Stop {
    /// A placeholder that revm was given has proved wrong, so the call must restart.
    Restart,
    /// A lookup failed, a limit was reached, or the caller cancelled the call.
    Failed(Error),
}

/// The state and header of one block, as one call sees them. It can be moved from block to block.
pub(super) struct CallState<'a> {
    pub archive: Archive<'a>,
    pub call: &'a Call,
    pub cursor: Cursor<'a>,
    pub schedule: CallSchedule,
    /// The call runs on the state after this block, and under its header.
    pub block: u64,
    /// The fields of the block's header that the index has, without any from a node.
    pub header: FullHeader,
    pub rules: CallRules,
    /// The header as revm sees it. `block_env.rs` fills in each field when an instruction reads it.
    pub env: BlockEnv,
    /// The read set: each value that the call depended on. The word is `None` if the value could
    /// not be obtained, or if [`Self::need_existence`] listed it without looking it up. Overridden
    /// values are not looked up, since they are the same at every block.
    pub read_set: HashMap<ValueKey, Option<B256>>,
    /// The name of the first header field that the call read. If there is one, the outcome may
    /// differ at every block.
    pub first_header_field_read: Option<&'static str>,
    /// A description of the first uncertain value that a lenient call used.
    pub uncertain: Option<String>,
    /// Set once the current attempt must be abandoned.
    pub stop: Option<Stop>,
    /// Whether any call on this state has restarted. If so, accounts are loaded with every field
    /// that the index is certain of.
    pub has_restarted: bool,
    /// The balance, nonce and code hash that revm was given for each account in this attempt,
    /// including placeholders. A lookup compares with these to detect a wrong placeholder.
    pub loaded_accounts: HashMap<Address, [B256; 3]>,
    /// Analysed bytecode by its hash. It is kept from block to block, to avoid analysing it again.
    codes: HashMap<B256, Bytecode>,
    /// The total size of the code in `codes`.
    code_bytes: usize,
    deadline: Instant,
}

impl<'a> CallState<'a> {
    /// Creates a state that is not at any block yet. Call [`Self::set_block`] before using it.
    pub fn new(archive: Archive<'a>, call: &'a Call) -> Result<Self> {
        Ok(Self {
            archive,
            call,
            cursor: archive.snapshot.cursor(),
            schedule: CallSchedule::of(archive.snapshot)?,
            block: 0,
            header: FullHeader::default(),
            rules: CallRules {
                spec: SpecId::FRONTIER,
                is_assumed: false,
                family: Family::Ethereum,
                has_p256: None,
            },
            env: BlockEnv::default(),
            read_set: HashMap::new(),
            first_header_field_read: None,
            uncertain: None,
            stop: None,
            has_restarted: false,
            loaded_accounts: HashMap::new(),
            codes: HashMap::new(),
            code_bytes: 0,
            deadline: Instant::now(),
        })
    }

    /// Moves to `block`: loads its header, works out its rules, and clears the read set.
    pub fn set_block(&mut self, block: u64) -> Result<()> {
        self.header = self.archive.snapshot.full_header(block)?;
        let rules = self.archive.rules(&self.schedule, (block, &self.header), &self.call.block)?;
        // How code is analysed depends on the fork. Cached code also counts towards the limit, so
        // only a little of it may be carried over to the next block.
        if rules != self.rules || self.code_bytes > MAX_CODE_CARRIED_OVER {
            self.codes.clear();
            self.code_bytes = 0;
        }
        // The miner is set before any instruction asks for it. Since Shanghai its address is warm
        // (EIP-3651), which changes the gas that a call to it costs.
        let miner =
            self.call.block.word(HeaderField::Miner).or(self.header.word(HeaderField::Miner));
        let beneficiary = miner.map_or(PLACEHOLDER_MINER, |word| Address::from_word(word.into()));
        self.env = BlockEnv { number: U256::from(block), beneficiary, ..BlockEnv::default() };
        (self.block, self.rules) = (block, rules);
        self.reset_for_next_call();
        Ok(())
    }

    /// Clears what was recorded about the previous call, and starts the time limit for the next.
    pub fn reset_for_next_call(&mut self) {
        self.read_set.clear();
        (self.first_header_field_read, self.uncertain) = (None, None);
        self.deadline = Instant::now() + TIME_LIMIT;
    }

    /// Runs fallible `work` in a place that cannot return an error.
    ///
    /// If `work` fails, this stores the error in `stop`, which halts the EVM before its next
    /// instruction, and returns a default value. If the attempt is already stopping, `work` is
    /// skipped, so the first cause is the one that is kept.
    pub fn attempt<T: Default>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> T {
        if self.stop.is_some() {
            return T::default();
        }
        // The work may wait for the node, so its duration is added to the deadline.
        let started = self.archive.remote.map(|_| Instant::now());
        let outcome = work(self);
        self.deadline += started.map_or(Duration::ZERO, |started| started.elapsed());
        outcome.unwrap_or_else(|error| {
            self.stop = Some(Stop::Failed(error));
            T::default()
        })
    }

    /// Stops the call if it is over the time limit or the code limit, or has been cancelled.
    pub fn check_limits(&mut self) {
        let is_late = Instant::now() > self.deadline;
        self.attempt(|state| match state.code_bytes {
            _ if is_late => Err(Error::Limit { what: format!("{} s", TIME_LIMIT.as_secs()) }),
            MAX_CODE.. => Err(Error::Limit { what: format!("{} MiB of code", MAX_CODE >> 20) }),
            _ => (state.archive.check_cancelled)(),
        })
    }

    /// Analyses `code` and caches it under `hash`, unless it is cached already.
    fn analyse(&mut self, hash: B256, code: Bytes) {
        // Code deployed before EIP-7702 may begin with the delegation prefix without being a
        // delegation. It is ordinary code before Prague, and also if it does not parse as one.
        let delegates = self.rules.has(SpecId::PRAGUE);
        self.codes.entry(hash).or_insert_with(|| {
            self.code_bytes += code.len();
            let checked = delegates.then(|| Bytecode::new_raw_checked(code.clone()).ok());
            checked.flatten().unwrap_or_else(|| Bytecode::new_legacy(code))
        });
    }

    /// Returns analysed code. Code from an override or from the node is already in the cache, so
    /// any other hash came from the index.
    fn code(&mut self, hash: B256) -> Result<Bytecode> {
        if !self.codes.contains_key(&hash) {
            let code = Bytes::copy_from_slice(self.cursor.known_code(hash)?);
            self.analyse(hash, code);
        }
        Ok(self.codes[&hash].clone())
    }

    /// The value that the call's overrides give, if they give one. Overridden code is also cached.
    fn overridden(&mut self, key: ValueKey) -> Option<B256> {
        let changes = self.call.overrides.get(&key.subject.address)?;
        match (key.subject.slot, key.field) {
            (Some(slot), _) => {
                changes.slots.get(&slot).copied().or(changes.is_wiped.then_some(B256::ZERO))
            }
            (_, Field::Balance) => changes.balance.map(B256::from),
            (_, Field::Nonce) => changes.nonce.map(word_of_u64),
            _ => changes.code.clone().map(|code| {
                let hash = keccak256(&code);
                self.analyse(hash, code);
                hash
            }),
        }
    }

    /// Returns a value that the call depends on, and adds it to the read set. If revm already has a
    /// different placeholder for it, this also requests a restart.
    ///
    /// It fails if the value is unknown, or if it is uncertain and the call is not lenient.
    fn look_up(&mut self, key: ValueKey) -> Result<B256> {
        if let Some(word) =
            self.read_set.get(&key).copied().flatten().or_else(|| self.overridden(key))
        {
            return Ok(word);
        }
        // The key is recorded even if the read fails. The history of a lenient call must run it
        // again at the block where the value becomes known.
        self.read_set.insert(key, None);
        let reading = self.archive.read(&mut self.cursor, key, self.block)?;
        let what = || reading.describe(key, self.block);
        if reading.word.value.is_none() && !self.cursor.keeps(key.subject.address)? {
            return Err(Error::Unknown { what: what(), detail: self.why_not_kept(key) });
        }
        let is_refused = reading.word.uncertain && !self.call.is_lenient;
        let word = crate::read::certain(reading.word.value, is_refused, what)?;
        if reading.word.uncertain {
            self.uncertain.get_or_insert_with(what);
        }
        reading.code.into_iter().for_each(|code| self.analyse(word, code));
        self.read_set.insert(key, Some(word));
        // A slot's field has no place in the array, so a slot never causes a restart.
        let given = self
            .loaded_accounts
            .get(&key.subject.address)
            .and_then(|it| it.get(key.field as usize));
        if given.is_some_and(|given| *given != word) {
            self.stop = Some(Stop::Restart);
        }
        Ok(word)
    }

    /// The explanation that ends the error about a value which the address filter (`--only`) left
    /// out. Users often list only their wallets and then ask for a token balance, so it says which
    /// contract is missing and what to do.
    fn why_not_kept(&self, key: ValueKey) -> String {
        let called = self.call.to.filter(|_| key.field == Field::Code);
        let missing = match called {
            Some(to) if to != key.subject.address => {
                format!("this contract, which {to:#x} is a proxy for or otherwise relies on")
            }
            Some(_) if self.call.is_balance => "this token, which holds the balances".into(),
            _ => "this address".into(),
        };
        format!(
            ". The index keeps only the addresses given with --only, and the list lacks {missing}. Build a new index with it in the list, or ask a node with --fill-from URL"
        )
    }

    /// The call's gas price or maximum fee per gas, and its maximum priority fee if it has one. As
    /// in geth, EIP-1559 fees are ignored before London.
    pub fn fees(&self) -> (u128, Option<u128>) {
        match self.call.fees {
            (_, Some(_)) if !self.rules.has(SpecId::LONDON) => (0, None),
            fees => fees,
        }
    }

    /// Looks up an account field that the call depends on. If that fails or proves a placeholder
    /// wrong, `stop` is set. The word returned after a failure is zero.
    pub fn need(&mut self, address: Address, field: Field) -> B256 {
        self.attempt(|state| state.look_up(ValueKey::field(address, field)))
    }

    /// Looks up the code that a call to `address` runs, following one EIP-7702 delegation. A
    /// precompile has no code to look up.
    pub fn need_callee(&mut self, address: Address) {
        if self.attempt(|state| state.precompile(address)).is_some() {
            let refuses_precompiles = self.archive.refuses_precompiles;
            return self
                .attempt(|_| if refuses_precompiles { Err(Error::Interrupted) } else { Ok(()) });
        }
        if let Some(delegate) = self.need_runnable_code(address) {
            self.need_runnable_code(delegate);
        }
    }

    /// Looks up the code at `address`, and fails the call if the EVM cannot run it. If the code is
    /// an EIP-7702 delegation, returns the address that it delegates to.
    pub fn need_runnable_code(&mut self, address: Address) -> Option<Address> {
        let hash = self.need(address, Field::Code);
        self.attempt(|state| {
            let code = state.code(hash)?;
            if state.rules.family == Family::Arbitrum
                && code.original_byte_slice().starts_with(&STYLUS_PREFIX)
            {
                return Err(difference(format!(
                    "it calls {address:#x}, which is a Stylus program and not EVM code"
                )));
            }
            Ok(code.eip7702_address())
        })
    }

    /// Looks up just enough fields to decide whether the account is empty.
    ///
    /// One field that is not zero settles the question. The fields that the index is certain of are
    /// therefore tried first, so that an unknown field fails the call only if it matters.
    pub fn need_existence(&mut self, address: Address) {
        let account = self.attempt(|state| state.cursor.account(address, state.block));
        let mut fields = [Field::Code, Field::Nonce, Field::Balance];
        fields.sort_by_key(|field| !is_certain(account.field_value(*field)));
        for field in fields {
            // This lookup may fail before the remaining fields are tried. They are added to the
            // read set anyway, because at a later block one of them may become known and settle the
            // question, and the history of the call must notice that.
            if !is_certain(account.field_value(field)) {
                for other in fields {
                    self.read_set.entry(ValueKey::field(address, other)).or_default();
                }
            }
            if self.need(address, field) != ABSENT[field as usize] {
                return;
            }
        }
    }
}

impl Database for CallState<'_> {
    /// Failures are stored in `stop` instead of being returned.
    type Error = Infallible;

    /// Gives revm an account, with placeholders for the fields that have not been looked up. It
    /// adds nothing to the read set, and never fails for an unknown field.
    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, Infallible> {
        let account = match self.has_restarted {
            true => self.attempt(|state| state.cursor.account(address, state.block)),
            false => Account::default(),
        };
        // In order of preference: an override, a value from the read set, a certain value from the
        // index (only after a restart), and the placeholder.
        let words = Field::SCALAR.map(|field| {
            let (key, own) = (ValueKey::field(address, field), account.field_value(field));
            let learnt = self.overridden(key).or(self.read_set.get(&key).copied().flatten());
            learnt.or(own.value.filter(|_| !own.uncertain)).unwrap_or(ABSENT[field as usize])
        });
        self.loaded_accounts.insert(address, words);
        // Before EIP-161, an empty account could be in the state trie, and a call to it cost less
        // gas than a call to an absent account.
        let exists = words != ABSENT
            || !self.rules.has(SpecId::SPURIOUS_DRAGON)
                && self.attempt(|state| state.cursor.is_in_trie(address, state.block));
        Ok(exists.then(|| AccountInfo {
            balance: u256_of(&words[0]),
            nonce: u64_of(&words[1]),
            code_hash: words[2],
            code: None,
            ..AccountInfo::default()
        }))
    }

    fn code_by_hash(&mut self, hash: B256) -> Result<Bytecode, Infallible> {
        Ok(self.attempt(|state| state.code(hash)))
    }

    fn storage(&mut self, address: Address, slot: U256) -> Result<U256, Infallible> {
        Ok(self.attempt(|state| state.look_up(ValueKey::slot(address, slot.into()))).into())
    }

    fn block_hash(&mut self, block: u64) -> Result<B256, Infallible> {
        Ok(self.attempt(|state| state.hash_of_block(block)))
    }
}
