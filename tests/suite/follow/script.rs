//! A chain whose true state is known, with traces that can be made to lie.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::keccak256;
use blockseek::Address;
use serde_json::{Value, json};

use crate::support::word;

pub const AA: Address = Address::repeat_byte(0xaa);
pub const BB: Address = Address::repeat_byte(0xbb);
pub const CC: Address = Address::repeat_byte(0xcc);
pub const MINER: Address = Address::repeat_byte(0xee);
pub const CONTRACT: &str = "0x33ff";
pub const DELEGATION: &str = "0xef0100cccccccccccccccccccccccccccccccccccccccc";
pub const GWEI: u64 = 1_000_000_000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Holding {
    pub balance: u64,
    pub nonce: u64,
    /// Empty, or with `0x`.
    pub code: &'static str,
    pub slots: BTreeMap<u64, u64>,
}

impl Holding {
    pub fn contract(balance: u64, slots: &[(u64, u64)]) -> Self {
        Self { balance, nonce: 1, code: CONTRACT, slots: slots.iter().copied().collect() }
    }

    pub fn slot(&self, slot: u64) -> u64 {
        self.slots.get(&slot).copied().unwrap_or(0)
    }

    /// Balance, nonce and code, as a node writes them.
    pub fn fields(&self) -> [String; 3] {
        let code = if self.code.is_empty() { "0x" } else { self.code };
        [quantity(self.balance), quantity(self.nonce), code.into()]
    }
}

#[derive(Clone, Debug, Default)]
pub struct State(pub BTreeMap<Address, Holding>);

impl State {
    pub fn get(&self, address: Address) -> Holding {
        self.0.get(&address).cloned().unwrap_or_default()
    }

    pub fn of(&mut self, address: Address) -> &mut Holding {
        self.0.entry(address).or_default()
    }

    pub fn destroy(&mut self, address: Address) {
        self.0.remove(&address);
    }
}

pub fn quantity(number: u64) -> String {
    format!("{number:#x}")
}

pub fn name(address: Address) -> String {
    format!("{address:#x}")
}

const FIELDS: [&str; 3] = ["balance", "nonce", "code"];

/// One transaction, as both tracers tell it.
#[derive(Clone, Default)]
pub struct Told {
    pub pre: Value,
    pub post: Value,
    pub diff: Value,
    before: State,
}

fn remove(object: &mut Value, key: &str) {
    object.as_object_mut().map(|members| members.remove(key));
}

impl Told {
    fn new(before: State, after: &State) -> Self {
        let mut told = Self { pre: json!({}), post: json!({}), diff: json!({}), before };
        let addresses: BTreeSet<_> = told.before.0.keys().chain(after.0.keys()).copied().collect();
        for address in addresses {
            if told.before.get(address) != after.get(address) {
                told.tell(address, after.0.get(&address));
            }
        }
        told
    }

    fn tell(&mut self, address: Address, after: Option<&Holding>) {
        let (old, new) = (self.before.get(address), after.cloned().unwrap_or_default());
        let is_new = old == Holding::default();
        let delta = |from: &str, to: &str| match after {
            None => json!({"-": from}),
            _ if is_new => json!({"+": to}),
            _ if from == to => json!("="),
            _ => json!({"*": {"from": from, "to": to}}),
        };
        let (mut pre, mut post, mut diff) = (json!({}), json!({}), json!({}));
        for ((field, from), to) in FIELDS.into_iter().zip(old.fields()).zip(new.fields()) {
            (pre[field], diff[field]) = (json!(from), delta(&from, &to));
            if from != to {
                post[field] = json!(to);
            }
        }
        let written = old.slots.keys().chain(new.slots.keys()).filter(|_| after.is_some());
        for slot in written.filter(|slot| old.slot(**slot) != new.slot(**slot)) {
            let [slot, from, to] =
                [*slot, old.slot(*slot), new.slot(*slot)].map(|it| word(it).to_string());
            diff["storage"][&slot] = delta(&from, &to);
            (pre["storage"][&slot], post["storage"][&slot]) = (json!(from), json!(to));
        }
        self.diff[name(address)] = diff;
        if !is_new {
            self.pre[name(address)] = pre;
        }
        if after.is_some() {
            self.post[name(address)] = post;
        }
    }

    pub fn omit(&mut self, address: Address) -> &mut Self {
        for accounts in [&mut self.pre, &mut self.post, &mut self.diff] {
            remove(accounts, &name(address));
        }
        self
    }

    /// A reverted `SELFDESTRUCT`. The slots that were written show only their values before.
    pub fn feign_deletion(&mut self, address: Address) -> &mut Self {
        let slots = self.pre.get(name(address)).and_then(|pre| pre.get("storage")).cloned();
        self.omit(address).tell(address, None);
        for (slot, value) in slots.iter().flat_map(|slots| slots.as_object().unwrap()) {
            self.pre[name(address)]["storage"][slot] = value.clone();
            self.diff[name(address)]["storage"][slot] = json!({"-": value});
        }
        self
    }

    /// A real one, of which only the loss of its ether shows.
    pub fn hide_deletion(&mut self, address: Address) -> &mut Self {
        let drained = Holding { balance: 0, ..self.before.get(address) };
        self.omit(address).tell(address, Some(&drained));
        self
    }

    /// prestateTracer omits code that is emptied, and stateDiff any change of delegation.
    pub fn hide_delegation(&mut self, address: Address) -> &mut Self {
        if self.post[name(address)]["code"] == "0x" {
            remove(&mut self.post[name(address)], "code");
        }
        self.diff[name(address)]["code"] = json!("=");
        self
    }
}

#[derive(Clone, Default)]
pub struct Mined {
    pub header: Value,
    /// Change it directly for what happens outside transactions.
    pub state: State,
    pub transactions: Vec<Told>,
    pub access_list: Option<Value>,
}

impl Mined {
    /// `AA` holds plenty, and `CC` is a contract with ether and two slots.
    pub fn genesis() -> Self {
        let mut state = State::default();
        state.of(AA).balance = 1_000_000;
        *state.of(CC) = Holding::contract(9, &[(1, 7), (2, 8)]);
        let header = json!({"number": "0x0", "hash": word(1).to_string(), "parentHash": word(0).to_string(), "timestamp": "0x0"});
        Self { header, state, ..Self::default() }
    }

    pub fn child(&self, number: u64, fill: impl FnOnce(&mut Self)) -> Self {
        let header = json!({"number": quantity(number), "parentHash": self.header["hash"], "timestamp": quantity(number), "miner": name(MINER), "transactions": []});
        let mut child = Self { header, state: self.state.clone(), ..Self::default() };
        fill(&mut child);
        child.header["hash"] =
            json!(keccak256(format!("{}{:?}", child.header, child.state)).to_string());
        child
    }

    /// A transaction that `AA` sends and pays for.
    pub fn send(&mut self, effect: impl FnOnce(&mut State)) -> &mut Told {
        self.send_from(AA, effect)
    }

    pub fn send_from(&mut self, sender: Address, effect: impl FnOnce(&mut State)) -> &mut Told {
        let before = self.state.clone();
        self.state.of(sender).nonce += 1;
        self.state.of(sender).balance -= 10;
        self.state.of(MINER).balance += 1;
        effect(&mut self.state);
        let hash = keccak256(format!("{:?}", self.state)).to_string();
        self.header["transactions"].as_array_mut().unwrap().push(json!(hash));
        self.transactions.push(Told::new(before, &self.state));
        self.transactions.last_mut().unwrap()
    }

    pub fn withdraw(&mut self, address: Address, gwei: u64) {
        let mut withdrawals = self.header["withdrawals"].as_array().cloned().unwrap_or_default();
        withdrawals.push(json!({"address": name(address), "amount": quantity(gwei)}));
        self.header["withdrawals"] = json!(withdrawals);
        self.state.of(address).balance += gwei * GWEI;
    }
}
