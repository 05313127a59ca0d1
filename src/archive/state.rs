//! What a call sees of one block, and a record of what it needed.
//!
//! revm loads an account whole, and takes the header whole. So a field goes in as zero, and is
//! looked up only when an instruction depends on it. If revm has it already and it proves to be
//! something else, the call starts again, and from then on accounts come with all that is certain.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use alloy_primitives::{Address, B256, Bytes, KECCAK256_EMPTY, U256, keccak256};
use revm::Database;
use revm::context::BlockEnv;
use revm::primitives::hardfork::SpecId;
use revm::state::{AccountInfo, Bytecode};

use super::family::{Family, STYLUS_PREFIX, difference};
use super::rules::{Rules, Schedule};
use super::values::is_certain;
use super::{Archive, Call};
use crate::read::ValueKey;
use crate::schema::encoding::{u64_of, u256_of, word_of_u64};
use crate::{Account, Cursor, Error, Field, FullHeader, HeaderField, Result};

/// As in geth. Waiting for a node does not count.
const LONGEST_RUN: Duration = Duration::from_secs(5);
/// Gas bounds the EVM's own memory, but buys far more code than this.
const MOST_CODE: usize = 64 << 20;
/// The words of an absent account.
pub(super) const ABSENT: [B256; 3] = [B256::ZERO, B256::ZERO, KECCAK256_EMPTY];
/// Stands in for the miner. Nobody has its key, so no call means it.
const NOBODY: Address = Address::repeat_byte(0xFB);

pub(super) enum Stop {
    /// Something that revm was given has proved wrong.
    Again,
    Failed(Error),
}

pub(super) struct State<'a> {
    pub archive: Archive<'a>,
    pub call: &'a Call,
    pub cursor: Cursor<'a>,
    pub schedule: Schedule,
    pub block: u64,
    /// What the index itself has of the block's header.
    pub header: FullHeader,
    pub rules: Rules,
    pub env: BlockEnv,
    /// Each part that was needed, with its word unless that could not be had.
    pub needed: HashMap<ValueKey, Option<B256>>,
    /// The first field of the header that was needed.
    pub of_block: Option<&'static str>,
    pub uncertain: Option<String>,
    pub stop: Option<Stop>,
    pub has_restarted: bool,
    /// The accounts that this run has loaded.
    pub given: HashMap<Address, [B256; 3]>,
    /// Analysed once, and kept from block to block.
    codes: HashMap<B256, Bytecode>,
    code_bytes: usize,
    deadline: Instant,
}

impl<'a> State<'a> {
    pub fn new(archive: Archive<'a>, call: &'a Call) -> Result<Self> {
        Ok(Self {
            archive,
            call,
            cursor: archive.snapshot.cursor(),
            schedule: Schedule::of(archive.snapshot)?,
            block: 0,
            header: FullHeader::default(),
            rules: Rules {
                spec: SpecId::FRONTIER,
                is_assumed: false,
                family: Family::Ethereum,
                has_p256: None,
            },
            env: BlockEnv::default(),
            needed: HashMap::new(),
            of_block: None,
            uncertain: None,
            stop: None,
            has_restarted: false,
            given: HashMap::new(),
            codes: HashMap::new(),
            code_bytes: 0,
            deadline: Instant::now(),
        })
    }

    pub fn turn_to(&mut self, block: u64) -> Result<()> {
        self.header = self.archive.snapshot.full_header(block)?;
        let rules = self.archive.rules(&self.schedule, (block, &self.header), &self.call.block)?;
        if rules != self.rules || self.code_bytes > MOST_CODE / 8 {
            self.codes.clear();
            self.code_bytes = 0;
        }
        // Since Shanghai the miner is warm, which a call to it would show in its gas.
        let miner =
            self.call.block.word(HeaderField::Miner).or(self.header.word(HeaderField::Miner));
        let beneficiary = miner.map_or(NOBODY, |word| Address::from_word(word.into()));
        self.env = BlockEnv { number: U256::from(block), beneficiary, ..BlockEnv::default() };
        (self.block, self.rules) = (block, rules);
        self.forget_run();
        Ok(())
    }

    /// Forgets what the last call needed, and starts the clock for the next.
    pub fn forget_run(&mut self) {
        self.needed.clear();
        (self.of_block, self.uncertain) = (None, None);
        self.deadline = Instant::now() + LONGEST_RUN;
    }

    /// Ends the run at its next instruction if `work` fails.
    pub fn attempt<T: Default>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> T {
        if self.stop.is_some() {
            return T::default();
        }
        let started = self.archive.remote.map(|_| Instant::now());
        let outcome = work(self);
        self.deadline += started.map_or(Duration::ZERO, |started| started.elapsed());
        outcome.unwrap_or_else(|error| {
            self.stop = Some(Stop::Failed(error));
            T::default()
        })
    }

    pub fn check_limits(&mut self) {
        let is_late = Instant::now() > self.deadline;
        self.attempt(|state| match state.code_bytes {
            _ if is_late => Err(Error::Limit { what: format!("{} s", LONGEST_RUN.as_secs()) }),
            MOST_CODE.. => Err(Error::Limit { what: format!("{} MiB of code", MOST_CODE >> 20) }),
            _ => (state.archive.goes_on)(),
        })
    }

    fn analyse(&mut self, hash: B256, code: Bytes) {
        // Code from before EIP-7702 may begin like a delegation without being one.
        let delegates = self.rules.has(SpecId::PRAGUE);
        self.codes.entry(hash).or_insert_with(|| {
            self.code_bytes += code.len();
            let checked = delegates.then(|| Bytecode::new_raw_checked(code.clone()).ok());
            checked.flatten().unwrap_or_else(|| Bytecode::new_legacy(code))
        });
    }

    fn code(&mut self, hash: B256) -> Result<Bytecode> {
        if !self.codes.contains_key(&hash) {
            let code = Bytes::copy_from_slice(self.cursor.known_code(hash)?);
            self.analyse(hash, code);
        }
        Ok(self.codes[&hash].clone())
    }

    fn overridden(&mut self, part: ValueKey) -> Option<B256> {
        let changes = self.call.overrides.get(&part.subject.address)?;
        match (part.subject.slot, part.field) {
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

    fn look_up(&mut self, part: ValueKey) -> Result<B256> {
        if let Some(word) =
            self.needed.get(&part).copied().flatten().or_else(|| self.overridden(part))
        {
            return Ok(word);
        }
        self.needed.insert(part, None);
        let reading = self.archive.read(&mut self.cursor, part, self.block)?;
        let what = || reading.describe(part, self.block);
        if reading.word.value.is_none() && !self.cursor.keeps(part.subject.address)? {
            return Err(Error::Unknown { what: what(), detail: self.why_not_kept(part) });
        }
        let is_refused = reading.word.uncertain && !self.call.is_lenient;
        let word = crate::read::certain(reading.word.value, is_refused, what)?;
        if reading.word.uncertain {
            self.uncertain.get_or_insert_with(what);
        }
        reading.code.into_iter().for_each(|code| self.analyse(word, code));
        self.needed.insert(part, Some(word));
        let given =
            self.given.get(&part.subject.address).and_then(|it| it.get(part.field as usize));
        if given.is_some_and(|given| *given != word) {
            self.stop = Some(Stop::Again);
        }
        Ok(word)
    }

    /// The end of the error about a value that `--only` left out. People list their wallets and
    /// then ask for a token, so it says which contract is missing and what to do.
    fn why_not_kept(&self, part: ValueKey) -> String {
        let called = self.call.to.filter(|_| part.field == Field::Code);
        let missing = match called {
            Some(to) if to != part.subject.address => {
                format!("this contract, which {to:#x} is a proxy for or otherwise relies on")
            }
            Some(_) if self.call.is_balance => "this token, which holds the balances".into(),
            _ => "this address".into(),
        };
        format!(
            ". The index keeps only the addresses given with --only, and the list lacks {missing}. Build a new index with it in the list, or ask a node with --fill-from URL"
        )
    }

    /// The most to pay for gas, and the most of that for the miner. As in geth, the fees of
    /// EIP-1559 count for nothing before London.
    pub fn fees(&self) -> (u128, Option<u128>) {
        match self.call.fees {
            (_, Some(_)) if !self.rules.has(SpecId::LONDON) => (0, None),
            fees => fees,
        }
    }

    pub fn need(&mut self, address: Address, field: Field) -> B256 {
        self.attempt(|state| state.look_up(ValueKey::field(address, field)))
    }

    /// The code that a call to `address` runs.
    pub fn need_callee(&mut self, address: Address) {
        if self.attempt(|state| state.precompile(address)).is_some() {
            let is_hurried = self.archive.is_hurried;
            return self.attempt(|_| if is_hurried { Err(Error::Interrupted) } else { Ok(()) });
        }
        if let Some(delegate) = self.need_runnable_code(address) {
            self.need_runnable_code(delegate);
        }
    }

    /// Gives the address that the code delegates to, if it is a delegation.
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

    /// One field that is not zero settles that, so those that the index knows go first.
    pub fn need_existence(&mut self, address: Address) {
        let account = self.attempt(|state| state.cursor.account(address, state.block));
        let mut fields = [Field::Code, Field::Nonce, Field::Balance];
        fields.sort_by_key(|field| !is_certain(account.part(*field)));
        for field in fields {
            // A history must also watch the others, since one that becomes known may settle it.
            if !is_certain(account.part(field)) {
                for other in fields {
                    self.needed.entry(ValueKey::field(address, other)).or_default();
                }
            }
            if self.need(address, field) != ABSENT[field as usize] {
                return;
            }
        }
    }
}

impl Database for State<'_> {
    /// A failure goes into `stop`.
    type Error = Infallible;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, Infallible> {
        let account = match self.has_restarted {
            true => self.attempt(|state| state.cursor.account(address, state.block)),
            false => Account::default(),
        };
        let words = Field::SCALAR.map(|field| {
            let (part, own) = (ValueKey::field(address, field), account.part(field));
            let learnt = self.overridden(part).or(self.needed.get(&part).copied().flatten());
            learnt.or(own.value.filter(|_| !own.uncertain)).unwrap_or(ABSENT[field as usize])
        });
        self.given.insert(address, words);
        // Before EIP-161, a call to an empty account costs less gas than one to an absent account.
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
