//! Writes a true chain as tracers would, with the lies that real ones tell.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use alloy_primitives::hex;
use blockseek::Address;
use serde_json::{Map, Value, json};

use super::truth::{self, Account, Action, CONTRACTS, SLOTS, State, Transaction, VAULT};
use super::{Scratch, word};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Prestate,
    StateDiff,
    Cryo,
}

/// An account before and after a transaction, as a tracer has it.
struct Told {
    address: Address,
    before: Account,
    /// `None` for a deletion.
    after: Option<Account>,
}

#[derive(Clone, Copy, PartialEq)]
enum Lie {
    Deleted,
    Lives,
}

pub struct Story {
    /// The true state after each block.
    pub states: Vec<State>,
    /// For each block after the genesis, the files that tell it.
    pub files: Vec<Vec<PathBuf>>,
    pub genesis: PathBuf,
    /// Contracts lied about, whose later traces do not give the lie away.
    pub unbetrayed: BTreeSet<Address>,
    /// Those whose false deletion only a balance gives away.
    pub betrayed_by_balance: BTreeSet<Address>,
}

#[derive(Default)]
struct Tracer {
    lies: bool,
    has_base: bool,
    standing: BTreeMap<Address, Lie>,
    /// Contracts of which the index has been shown code or storage.
    known: BTreeSet<Address>,
    /// The state that the block began with.
    opening: State,
    /// Those that were made in the block of their false deletion.
    fleeting: BTreeSet<Address>,
    unbetrayed: BTreeSet<Address>,
    betrayed_by_balance: BTreeSet<Address>,
}

impl Tracer {
    fn tell(&mut self, format: Format, action: Action, before: &State, after: &State) -> Vec<Told> {
        let mut told = Vec::new();
        for address in truth::everyone().filter(|address| *address != VAULT) {
            let (was, mut is) = (before[&address].clone(), Some(after[&address].clone()));
            let is_target = |contract: usize| CONTRACTS[contract] == address && was.is_contract();
            let may_lie = self.lies && !self.standing.contains_key(&address);
            let mut lie = None;
            match action {
                Action::RevertDestruction { contract } if is_target(contract) && may_lie => {
                    (is, lie) = (None, Some(Lie::Deleted))
                }
                Action::Destroy { contract } if is_target(contract) && may_lie => {
                    (is, lie) = (Some(Account { balance: 0, ..was.clone() }), Some(Lie::Lives))
                }
                Action::Destroy { contract } if is_target(contract) => is = None,
                _ => {}
            }
            if let Some(is) = is.as_mut().filter(|is| was.is_delegated() || is.is_delegated())
                && self.lies
                && (format != Format::Prestate || is.code.is_empty())
            {
                is.code.clone_from(&was.code);
            }
            if is.as_ref() != Some(&was) {
                self.note_betrayal(format, address, &was, is.as_ref());
                told.push(Told { address, before: was, after: is });
            }
            if lie == Some(Lie::Deleted) && !self.opening[&address].is_contract() {
                self.fleeting.insert(address);
            }
            self.standing.extend(lie.map(|lie| (address, lie)));
        }
        told
    }

    fn note_betrayal(&mut self, format: Format, at: Address, was: &Account, is: Option<&Account>) {
        let shows_code = format == Format::Prestate || is.is_none_or(|is| is.code != was.code);
        let shows_slots = is.is_some_and(|is| is.storage != was.storage);
        let is_betrayed = match self.standing.get(&at) {
            Some(Lie::Deleted) => shows_code || shows_slots || was.balance != 0,
            Some(Lie::Lives) => shows_code,
            None => false,
        };
        if is_betrayed && self.standing.remove(&at).is_some() {
            let by_balance = !shows_code && !shows_slots;
            self.betrayed_by_balance.extend(by_balance.then_some(at));
            self.unbetrayed.extend((self.fleeting.remove(&at) && by_balance).then_some(at));
            // Of a contract that it never saw alive, an index can miss no end.
            self.unbetrayed.extend((!self.has_base && !self.known.contains(&at)).then_some(at));
        }
        self.known.extend((shows_code || shows_slots).then_some(at));
    }
}

fn changed_slots<'a>(was: &'a Account, is: &'a Account) -> impl Iterator<Item = u64> + 'a {
    (0..SLOTS).filter(|slot| was.slot(*slot) != is.slot(*slot))
}

fn quantity(number: u64) -> String {
    format!("{number:#x}")
}

fn side(account: &Account, other: &Account, is_pre: bool) -> Value {
    let live = changed_slots(account, other).filter(|slot| account.slot(*slot) != 0);
    let slots =
        live.map(|slot| (word(slot).to_string(), json!(word(account.slot(slot)).to_string())));
    let mut side = json!({"storage": Map::from_iter(slots)});
    if is_pre || account.balance != other.balance {
        side["balance"] = json!(quantity(account.balance));
    }
    if account.nonce != if is_pre { 0 } else { other.nonce } {
        side["nonce"] = json!(account.nonce);
    }
    if account.code != if is_pre { &[][..] } else { &other.code } {
        side["code"] = json!(hex::encode_prefixed(&account.code));
    }
    side
}

fn prestate(told: &[Told]) -> Value {
    let (mut pre, mut post) = (Map::new(), Map::new());
    for Told { address, before, after } in told {
        pre.insert(address.to_string(), side(before, after.as_ref().unwrap_or(before), true));
        post.extend(after.iter().map(|after| (address.to_string(), side(after, before, false))));
    }
    json!({"result": {"pre": pre, "post": post}})
}

/// The fields that a stateDiff shows: a name, a slot if any, and the values before and after.
fn shifts(Told { before: was, after, .. }: &Told) -> Vec<(&'static str, Option<u64>, [String; 2])> {
    let gone = Account { storage: was.storage.clone(), ..Account::default() };
    let is = after.as_ref().unwrap_or(&gone);
    let is_whole = after.is_none() || *was == Account::default() && is.is_contract();
    let fields = [
        ("balance", None, [was, is].map(|it| quantity(it.balance))),
        ("nonce", None, [was, is].map(|it| quantity(it.nonce))),
        ("code", None, [was, is].map(|it| hex::encode_prefixed(&it.code))),
    ];
    let slots = changed_slots(was, is)
        .map(|slot| ("storage", Some(slot), [was, is].map(|it| word(it.slot(slot)).to_string())));
    fields.into_iter().filter(|(.., [from, to])| is_whole || from != to).chain(slots).collect()
}

fn state_diff(told: &[Told]) -> Value {
    let accounts = told.iter().map(|account| {
        let mut delta = json!({"balance": "=", "nonce": "=", "code": "=", "storage": {}});
        for (field, slot, [from, to]) in shifts(account) {
            let shift = match &account.after {
                None => json!({"-": from}),
                Some(is) if account.before == Account::default() && is.is_contract() => {
                    json!({"+": to})
                }
                Some(_) => json!({"*": {"from": from, "to": to}}),
            };
            match slot {
                Some(slot) => delta[field][word(slot).to_string()] = shift,
                None => delta[field] = shift,
            }
        }
        (account.address.to_string(), delta)
    });
    json!({"stateDiff": Map::from_iter(accounts)})
}

fn cryo(scratch: &Scratch, chain_id: u64, block: usize, told: &[Vec<Told>]) -> Vec<PathBuf> {
    let file = |dataset: &str| {
        let values = match dataset {
            "balance" => "from_value_string,to_value_string",
            "storage" => "slot,from_value,to_value",
            _ => "from_value,to_value",
        };
        let mut text = format!("block_number,transaction_index,address,{values}\n");
        // Rows in reverse, as a data frame may leave them in any order.
        for (step, told) in told.iter().enumerate().rev() {
            for account in told {
                for (_, slot, [from, to]) in shifts(account).iter().filter(|it| it.0 == dataset) {
                    let slot = slot.map_or(String::new(), |slot| format!("{},", word(slot)));
                    text += &format!("{block},{step},{},{slot}{from},{to}\n", account.address);
                }
            }
        }
        scratch.write(&format!("network_{chain_id}__{dataset}_diffs__{block}_to_{block}.csv"), text)
    };
    ["balance", "nonce", "code", "storage"].map(file).into()
}

/// Block `n` is written in `formats[n % formats.len()]`. A lying tracer is one of OP Mainnet.
pub fn write(
    scratch: &Scratch,
    blocks: &[Vec<Transaction>],
    formats: &[Format],
    lies: bool,
    has_base: bool,
) -> Story {
    let (chain_id, mut state) = (if lies { 10 } else { 1337 }, truth::genesis());
    let alloc = state.iter().filter(|(_, account)| **account != Account::default());
    let alloc =
        alloc.map(|(at, account)| (at.to_string(), side(account, &Account::default(), true)));
    let genesis = json!({"config": {"chainId": chain_id}, "alloc": Map::from_iter(alloc)});
    let mut tracer = Tracer { lies, has_base, ..Tracer::default() };
    let (mut states, mut files) = (vec![state.clone()], Vec::new());
    for (transactions, block) in blocks.iter().zip(1..) {
        let (format, mut told) = (formats[block % formats.len()], Vec::new());
        tracer.opening = state.clone();
        for transaction in transactions {
            let after = transaction.run(&state, lies);
            told.push(tracer.tell(format, transaction.action, &state, &after));
            state = after;
        }
        let trace = |render: fn(&[Told]) -> Value| {
            let result: Value = told.iter().map(|told| render(told)).collect();
            vec![scratch.write(&format!("{block}.json"), json!({"result": result}).to_string())]
        };
        files.push(match format {
            Format::Prestate => trace(prestate),
            Format::StateDiff => trace(state_diff),
            Format::Cryo => cryo(scratch, chain_id, block, &told),
        });
        states.push(state.clone());
    }
    tracer.unbetrayed.extend(tracer.standing.keys());
    let genesis = scratch.write("genesis.json", genesis.to_string());
    let Tracer { unbetrayed, betrayed_by_balance, .. } = tracer;
    Story { states, files, genesis, unbetrayed, betrayed_by_balance }
}
