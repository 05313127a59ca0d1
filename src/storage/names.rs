//! Finds the variables that lie in given slots, which is the reverse of [`Location::parse`].
//!
//! `frontend/diff.rs` uses this to name the slots that changed. It is a breadth-first search from
//! the layout's variables, through their members, elements and entries.
//!
//! The slots of a mapping's entries are hashes, so its keys can only be guessed. A guess that gives
//! a wanted slot is certainly right, and a slot whose key is not among the guesses stays without a
//! name.

use std::collections::{BTreeSet, HashMap, VecDeque};

use alloy_primitives::{Address, B256, U256};

use super::layout::{Layout, Member, Type};
use super::location::{Language, Location, PartialLocation, ScalarKind};
use super::path::PathStep;
use super::proxy;
use super::variable::MAX_TEXT_BYTES;

/// The search stops after visiting this many locations, which takes about a second. It needs a
/// limit because nested mappings multiply the guesses.
const MAX_LOCATIONS: usize = 1_000_000;
/// The numbers below this are guessed as a mapping's keys, and as the indexes of an array whose
/// elements may have data elsewhere.
const SMALL_NUMBERS: u64 = 256;
/// A wanted slot within this many slots of an array's start may be one of its elements. No array
/// can have grown longer, because of the gas that it would take.
const MAX_ARRAY_SLOTS: u64 = 1 << 32;

/// For each slot that could be named, the variables in it. Each has its path, as `--slot` would
/// take it, and its location.
pub(crate) type Names = HashMap<B256, Vec<(String, Location)>>;

struct NameSearch<'l> {
    layout: &'l Layout,
    wanted: &'l BTreeSet<U256>,
    /// The guesses for keys that are addresses.
    addresses: Vec<String>,
    /// The structs, arrays and mappings that are still to be expanded, with their paths. Shallow
    /// ones come first, so that they are named even if the search is cut short.
    queue: VecDeque<(String, PartialLocation<'l>)>,
    places_left: usize,
    names: Names,
}

impl<'l> NameSearch<'l> {
    /// The wanted slots among the `count` from `first` on.
    fn wanted_from(&self, first: U256, count: U256) -> Vec<U256> {
        self.wanted.range(first..first.saturating_add(count)).copied().collect()
    }

    /// Visits a location. A scalar gives its name to the wanted slots that it occupies, and any
    /// other type is queued. Most guesses hit no wanted slot, so `name` is called only when it is
    /// needed.
    fn visit(&mut self, place: PartialLocation<'l>, name: impl FnOnce() -> String) {
        self.places_left = self.places_left.saturating_sub(1);
        let Some((_, kind)) = place.typed else { return };
        let Some((scalar, _)) = kind.scalar() else { return self.queue.push_back((name(), place)) };
        let is_text = matches!(scalar, ScalarKind::Text | ScalarKind::Bytes);
        let mut slots = self.wanted_from(place.slot, U256::ONE);
        if slots.is_empty() && !is_text {
            return;
        }
        let Ok(location) = place.finish() else { return };
        if is_text {
            let room = kind.slots.map(|slots| slots.saturating_sub(U256::ONE));
            let room = room.unwrap_or(U256::from(MAX_TEXT_BYTES / 32));
            slots.extend(self.wanted_from(location.data_slot(), room));
        }
        self.add(&slots, name(), &location);
    }

    fn add(&mut self, slots: &[U256], name: String, location: &Location) {
        for slot in slots {
            self.names.entry((*slot).into()).or_default().push((name.clone(), location.clone()));
        }
    }

    fn members(&mut self, prefix: &str, outer: &PartialLocation<'l>, members: &[Member]) {
        for member in members {
            let mut place = outer.clone();
            if place.enter(self.layout, member).is_ok() {
                self.visit(place, || format!("{prefix}{}", member.label));
            }
        }
    }

    /// The entry or element of `outer` for `key`, if that is a valid key.
    fn with_key(outer: &PartialLocation<'l>, key: &str) -> Option<PartialLocation<'l>> {
        let mut place = outer.clone();
        place.take(PathStep::Key(key.into(), false)).ok().map(|()| place)
    }

    /// The keys to guess for a mapping whose keys have this type.
    fn keys(&self, key_type: &str) -> Vec<String> {
        let numbers = (0..SMALL_NUMBERS).map(|number| number.to_string());
        match self.layout.type_of(key_type).ok().and_then(Type::scalar) {
            Some((ScalarKind::Address, _) | (ScalarKind::Opaque, 20)) => self.addresses.clone(),
            Some((ScalarKind::Unsigned | ScalarKind::Signed | ScalarKind::Opaque, _)) => {
                numbers.collect()
            }
            Some((ScalarKind::Bool, _)) => vec!["false".into(), "true".into()],
            _ => Vec::new(),
        }
    }

    /// The indexes to try in an array. Those of the elements that lie in wanted slots are computed.
    /// An element that is not a plain scalar may keep data at hashed slots, so then the first few
    /// indexes are tried as well.
    fn indexes(&self, array: &PartialLocation<'l>, element: &Type) -> BTreeSet<U256> {
        let Some(first) = Self::with_key(array, "0") else { return BTreeSet::new() };
        let word = U256::from(32);
        let size = match self.layout.language {
            Language::Solidity => element.number_of_bytes.parse().ok(),
            Language::Vyper => element.slots.and_then(|slots| slots.checked_mul(word)),
        };
        let size: U256 = size.unwrap_or(word).max(U256::ONE);
        let (per_slot, stride) = ((word / size).max(U256::ONE), size.div_ceil(word));
        let is_plain = element.scalar().is_some() && element.encoding != "bytes";
        let mut indexes =
            BTreeSet::from_iter((0..SMALL_NUMBERS).filter(|_| !is_plain).map(U256::from));
        // Vyper reserves room for a dynamic array, and puts the next variable right after it.
        let reserved =
            array.typed.and_then(|(_, it)| it.slots).map(|it| array.slot.saturating_add(it));
        let room = reserved.map(|end| end.saturating_sub(first.slot));
        for slot in self.wanted_from(first.slot, room.unwrap_or(U256::from(MAX_ARRAY_SLOTS))) {
            let start = (slot - first.slot) / stride * per_slot;
            indexes.extend((0..per_slot.to::<u8>()).map(|place| start + U256::from(place)));
        }
        indexes
    }

    /// Visits the members, the guessed entries, or the length and elements of the location `name`.
    fn expand(&mut self, name: &str, place: &PartialLocation<'l>) {
        let Some((_, outer)) = place.typed else { return };
        let keys = match outer {
            Type { members: Some(members), .. } => {
                return self.members(&format!("{name}."), place, members);
            }
            Type { key: Some(key), .. } => self.keys(key),
            Type { base: Some(base), .. } if let Ok(element) = self.layout.type_of(base) => {
                self.indexes(place, element).iter().map(U256::to_string).collect()
            }
            _ => return,
        };
        let mut length = place.clone();
        if self.wanted.contains(&place.slot)
            && length.take(PathStep::Member("length")).is_ok()
            && let Ok(location) = length.finish()
        {
            self.add(&[place.slot], format!("{name}.length"), &location);
        }
        for key in keys {
            if let Some(entry) = Self::with_key(place, &key) {
                self.visit(entry, || format!("{name}[{key}]"));
            }
        }
    }
}

/// Names as many of `slots` as it can. Without a layout, only those of EIP-1967 get names.
/// `addresses` are the guesses for mapping keys that are addresses.
pub(crate) fn find(slots: &[B256], layout: Option<&Layout>, addresses: &[Address]) -> Names {
    let standard = proxy::EIP_1967.into_iter().filter(|(_, slot)| slots.contains(slot));
    let names =
        standard.map(|(name, slot)| (slot, vec![(name.into(), Location::of_address(slot))]));
    let Some(layout) = layout else { return names.collect() };
    let wanted = &slots.iter().map(|slot| U256::from_be_bytes(slot.0)).collect();
    let mut search = NameSearch {
        layout,
        wanted,
        addresses: addresses.iter().map(|address| format!("{address:#x}")).collect(),
        queue: VecDeque::new(),
        places_left: MAX_LOCATIONS,
        names: names.collect(),
    };
    search.members("", &PartialLocation::root(layout.language), &layout.variables);
    // A slot's variables are all found together, so the search may end once each slot has any.
    while search.places_left > 0
        && search.names.len() < wanted.len()
        && let Some((name, place)) = search.queue.pop_front()
    {
        search.expand(&name, &place);
    }
    search.names
}
