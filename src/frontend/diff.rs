//! Turns the raw differences between two states into rows for people and for JSON.
//!
//! Values are formatted as `get` formats them. Given a storage layout, a slot also gets the names
//! and the decoded values of its variables. A mapping's slot is a hash of its key, which cannot be
//! reversed, so such a slot is named only if its key is among the addresses that this module
//! guesses.

use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::read::ValueDiff;
use crate::storage::names::{self, Names};
use crate::storage::{Layout, proxy};
use crate::{Address, B256, Error, Field, Fields, Result, SlotValue, Snapshot, U256};

/// How many addresses are tried as keys. Each costs a hash for every mapping, and this is enough
/// for a user's own wallets and a public set of labels.
const MAX_GUESSES: usize = 50_000;

/// A variable that differs, with its values decoded by its type.
#[derive(serde::Serialize)]
pub struct VariableDiff {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: Option<String>,
    pub before: Option<String>,
    pub after: Option<String>,
    /// For each of the two states, whether it has no such variable, as past the end of an array.
    #[serde(skip)]
    pub is_absent: [bool; 2],
}

/// One value that differs between the two states.
pub struct DiffRow {
    pub difference: ValueDiff,
    /// The variables in the slot that differ, if their names could be found.
    pub variables: Vec<VariableDiff>,
}

impl DiffRow {
    /// The values before and after: a balance or a nonce in decimal, and anything else in hex.
    pub fn values(&self) -> [Option<String>; 2] {
        let ValueDiff { field, before, after, .. } = self.difference;
        [before, after].map(|word| match field {
            Field::Balance | Field::Nonce => Some(U256::from_be_bytes(word.value?.0).to_string()),
            _ => Some(word.value?.to_string()),
        })
    }

    pub fn is_uncertain(&self) -> bool {
        self.difference.before.uncertain || self.difference.after.uncertain
    }

    /// The names of its variables, with commas between them.
    pub fn name(&self) -> Option<String> {
        let names = Vec::from_iter(self.variables.iter().map(|variable| variable.name.as_str()));
        (!names.is_empty()).then(|| names.join(", "))
    }
}

impl Serialize for DiffRow {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (ValueDiff { address, field, slot, .. }, [before, after]) =
            (self.difference, self.values());
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("address", &format!("{address:#x}"))?;
        map.serialize_entry("field", field.name())?;
        map.serialize_entry("slot", &slot.map(|slot| slot.to_string()))?;
        for (key, text) in [("before", before), ("after", after)] {
            match text
                .as_ref()
                .filter(|_| field == Field::Nonce)
                .and_then(|it| it.parse::<u64>().ok())
            {
                Some(nonce) => map.serialize_entry(key, &nonce)?,
                None => map.serialize_entry(key, &text)?,
            }
        }
        map.serialize_entry("uncertain", &self.is_uncertain())?;
        if let Some(name) = self.name() {
            map.serialize_entry("name", &name)?;
            map.serialize_entry("variables", &self.variables)?;
        }
        map.end()
    }
}

/// The addresses that may be keys in the contract's mappings, the likeliest first.
///
/// Those are the addresses stored in the slots that differ, those that changed in the same blocks
/// as the contract, and those that have labels.
fn guess_keys(
    snapshot: &Snapshot,
    contract: Address,
    ends: [u64; 2],
    found: &[ValueDiff],
) -> Result<Vec<Address>> {
    let (mut guesses, mut seen) = (Vec::new(), std::collections::HashSet::new());
    let mut add = |address| {
        guesses.extend((guesses.len() < MAX_GUESSES && seen.insert(address)).then_some(address));
        guesses.len() < MAX_GUESSES
    };
    let words =
        found.iter().flat_map(|it| [it.before, it.after]).filter_map(|it: SlotValue| it.value);
    // An address rarely begins with four zero bytes, and an amount nearly always does.
    let addresses = words.map(Address::from_word).filter(|address| address[..4] != [0; 4]);
    [contract, Address::ZERO].into_iter().chain(addresses).for_each(|it| _ = add(it));
    let history =
        snapshot.history(contract).from(ends[0].min(ends[1]) + 1).to(ends[0].max(ends[1]));
    'blocks: for change in history.reverse(true).iter()?.take(MAX_GUESSES) {
        let block = change?.block;
        for other in snapshot.changes(block..=block)? {
            if !add(other?.address) {
                break 'blocks;
            }
        }
    }
    for labelled in snapshot.labels()?.take(MAX_GUESSES) {
        add(labelled?.0);
    }
    Ok(guesses)
}

/// Adds to a difference those variables of its slot whose own values differ.
fn row(
    snapshot: &Snapshot,
    difference: ValueDiff,
    names: &Names,
    ends: [u64; 2],
) -> Result<DiffRow> {
    let mut variables = Vec::new();
    for (name, location) in difference.slot.and_then(|slot| names.get(&slot)).into_iter().flatten()
    {
        let read = |block| match snapshot.variable(difference.address, location, block) {
            // The slot may hold something else at one of the blocks, as after an upgrade.
            Err(Error::Invalid { .. }) => Ok(None),
            variable => variable.map(|it| (!it.is_past_end).then_some(it.decoded)),
        };
        let (before, after) = (read(ends[0])?, read(ends[1])?);
        if before != after {
            variables.push(VariableDiff {
                name: name.clone(),
                type_name: location.type_name().map(String::from),
                is_absent: [before.is_none(), after.is_none()],
                before: before.flatten(),
                after: after.flatten(),
            });
        }
    }
    Ok(DiffRow { difference, variables })
}

/// Notes on the differences that the index cannot show.
fn notes(snapshot: &Snapshot, address: Option<Address>, ends: [u64; 2]) -> Result<Vec<String>> {
    let status = snapshot.status()?;
    let mut notes = Vec::from_iter(
        super::address_filter_note(snapshot).filter(|_| address.is_none()).map(String::from),
    );
    let untracked = Fields::ALL.without(status.tracked);
    if !untracked.is_empty() {
        notes.push(format!(
            "the index does not track {untracked}, so those values are not compared"
        ));
    }
    let may_hide = match address {
        Some(address) => snapshot.cursor().has_gap_records(address)?,
        None => status.gaps + status.doubts > 0,
    };
    if may_hide && ends[0] != ends[1] {
        notes.push("some values have gaps or doubts, so a difference that the input omits may be missing; `stat --gaps` and `stat --doubts` list them".into());
    }
    Ok(notes)
}

type Rows<'s> = Box<dyn Iterator<Item = Result<DiffRow>> + 's>;

/// The rows of a diff between the states after two blocks, and notes on what it leaves out. A
/// layout needs the address of its contract.
pub fn diff<'s>(
    snapshot: &'s Snapshot,
    ends: [u64; 2],
    address: Option<Address>,
    layout: Option<&Layout>,
) -> Result<(Rows<'s>, Vec<String>)> {
    let (differences, mut notes) =
        (snapshot.diff(ends[0], ends[1], address)?, notes(snapshot, address, ends)?);
    let Some(layout) = layout else {
        let names = names::find(&proxy::EIP_1967.map(|(_, slot)| slot), None, &[]);
        return Ok((Box::new(differences.map(move |it| row(snapshot, it?, &names, ends))), notes));
    };
    let contract =
        address.ok_or_else(|| Error::invalid("a layout needs the address of its contract"))?;
    let found = differences.collect::<Result<Vec<_>>>()?;
    let slots: Vec<B256> = found.iter().filter_map(|difference| difference.slot).collect();
    let names = names::find(&slots, Some(layout), &guess_keys(snapshot, contract, ends, &found)?);
    if names.len() < slots.len() {
        notes.push(format!(
            "the layout names {} of {} slots; a mapping's entry is named only if its key can be guessed, and a `label` on an address makes it one of the guesses",
            names.len(),
            slots.len()
        ));
    }
    Ok((Box::new(found.into_iter().map(move |it| row(snapshot, it, &names, ends))), notes))
}
