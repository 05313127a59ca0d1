//! What a block's trace claims of each account, and which of those claims tracers get wrong.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, B256, Bytes, U256};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::facts::Part;
use super::header::cell;
use super::tracer::Diff;
use crate::dump::Reading;
use crate::dump::cell::Cell;
use crate::json::{Members, Text};
use crate::types::is_contract;

/// A value before and after, in the form of [`Part::read`].
type Shift = (Bytes, Bytes);

/// One account in one transaction. A field is `None` where the tracer does not give it.
#[derive(Default)]
struct Scene {
    fields: [Option<Shift>; 3],
    slots: Vec<B256>,
    is_deleted: bool,
    /// It looks as a self-destruct does where the tracer fails to mark one.
    is_drained: bool,
}

/// One account through a whole block.
#[derive(Default)]
pub(super) struct Story {
    /// From the first value shown to the last, by [`Part::FIELDS`].
    fields: [Option<Shift>; 3],
    pub slots: BTreeSet<B256>,
    /// Some transaction starts from a balance that the one before did not leave.
    pub has_balance_jump: bool,
    /// The same for the nonce or the code.
    pub is_broken: bool,
    pub is_created: bool,
    pub is_deleted: bool,
    pub may_be_deleted: bool,
    pub may_delegate: bool,
}

impl Story {
    pub fn shift(&self, part: Part) -> Option<&Shift> {
        let place = Part::FIELDS.iter().position(|field| *field == part)?;
        self.fields[place].as_ref()
    }

    fn add(&mut self, scene: Scene, has_authorities: bool, can_destroy: bool) {
        let [_, nonce, code] = &scene.fields;
        let is_created = code.as_ref().is_some_and(|(from, to)| from.is_empty() && is_contract(to));
        let is_first_use = nonce.as_ref().is_some_and(|(from, to)| from.is_empty() && from != to);
        let writes_without_code = !scene.slots.is_empty()
            && code.as_ref().is_some_and(|(from, to)| from.is_empty() && to.is_empty());
        self.is_created |= is_created;
        self.is_deleted |= scene.is_deleted;
        self.may_be_deleted |= scene.is_drained && (can_destroy || is_created || is_first_use);
        self.may_delegate |= writes_without_code || has_authorities && scene.signatures() > 0;
        self.slots.extend(scene.slots);
        for ((part, whole), shift) in
            Part::FIELDS.into_iter().zip(&mut self.fields).zip(scene.fields)
        {
            let Some((from, to)) = shift else { continue };
            let (first, last) = whole.take().unwrap_or_else(|| (from.clone(), from.clone()));
            match part {
                Part::Balance => self.has_balance_jump |= last != from,
                _ => self.is_broken |= last != from,
            }
            *whole = Some((first, to));
        }
    }
}

impl Scene {
    /// The steps of its nonce, unless those are a contract's.
    fn signatures(&self) -> u64 {
        let [_, Some((from, to)), code] = &self.fields else { return 0 };
        if code.as_ref().is_some_and(|(from, to)| is_contract(from) || is_contract(to)) {
            return 0;
        }
        U256::from_be_slice(to).saturating_sub(U256::from_be_slice(from)).saturating_to()
    }
}

/// `can_destroy` is false once EIP-6780 protects contracts made in earlier transactions.
pub(super) fn read_stories<'a>(
    diffs: impl Iterator<Item = &'a Diff>,
    can_destroy: bool,
) -> Reading<BTreeMap<Address, Story>> {
    let mut stories = BTreeMap::<Address, Story>::new();
    for diff in diffs {
        let scenes = match diff {
            Diff::Prestate { pre, post } => prestate_scenes(pre, post)?,
            Diff::StateDiff(json) => state_diff_scenes(json)?,
        };
        // The sender accounts for one. The trace does not say who that is, so all are in doubt.
        let signatures = scenes.iter().map(|(_, scene)| scene.signatures());
        let has_authorities = signatures.fold(0, u64::saturating_add) > 1;
        for (address, scene) in scenes {
            stories.entry(address).or_default().add(scene, has_authorities, can_destroy);
        }
    }
    Ok(stories)
}

#[derive(Default, Deserialize)]
struct Written<'a> {
    #[serde(borrow)]
    balance: Option<&'a RawValue>,
    nonce: Option<&'a RawValue>,
    code: Option<&'a RawValue>,
    storage: Option<Members<'a, IgnoredAny>>,
}

impl<'a> Written<'a> {
    fn fields(&self) -> [Option<&'a RawValue>; 3] {
        [self.balance, self.nonce, self.code]
    }

    fn slots(&self) -> Reading<Vec<B256>> {
        let slots = self.storage.iter().flat_map(|slots| &slots.0);
        slots.map(|(slot, _)| key(slot).hex("slot")).collect()
    }
}

pub(super) fn key<'a>(name: &'a Text<'_>) -> Cell<'a> {
    Cell::Text(name.0.as_bytes())
}

fn accounts(json: &RawValue) -> Reading<BTreeMap<Address, Written<'_>>> {
    let members: Members<'_, Written<'_>> = serde_json::from_str(json.get())?;
    members.0.into_iter().map(|(name, written)| Ok((key(&name).address()?, written))).collect()
}

fn prestate_scenes(pre: &RawValue, post: &RawValue) -> Reading<Vec<(Address, Scene)>> {
    let (mut pre, mut post) = (accounts(pre)?, accounts(post)?);
    let addresses: BTreeSet<Address> = pre.keys().chain(post.keys()).copied().collect();
    let read_scene = |address| {
        let (before, after) = (pre.remove(&address), post.remove(&address));
        let mut scene = Scene { is_deleted: after.is_none(), ..Scene::default() };
        let lacks_balance = before.as_ref().is_some_and(|before| before.balance.is_none());
        let (before, after) = (before.unwrap_or_default(), after.unwrap_or_default());
        for (place, part) in Part::FIELDS.into_iter().enumerate() {
            let read = |side: &Written<'_>| {
                side.fields()[place].map(|raw| part.read(cell(raw))).transpose()
            };
            let from = read(&before)?.unwrap_or_default();
            let to = read(&after)?.or_else(|| (!scene.is_deleted).then(|| from.clone()));
            scene.fields[place] = Some((from, to.unwrap_or_default()));
        }
        scene.fields[0].take_if(|_| lacks_balance && after.balance.is_none());
        scene.slots = [before.slots()?, after.slots()?].concat();
        if let [Some((had, has)), _, Some((_, code))] = &scene.fields {
            let is_only_listed = scene.slots.is_empty() && after.nonce.or(after.code).is_none();
            scene.is_drained =
                is_contract(code) && has.is_empty() && (!had.is_empty() || is_only_listed);
        }
        Ok((address, scene))
    };
    addresses.into_iter().map(read_scene).collect()
}

/// A field of a stateDiff that is not `"="`.
#[derive(Deserialize)]
struct Delta<'a> {
    #[serde(borrow, rename = "+")]
    added: Option<&'a RawValue>,
    #[serde(rename = "-")]
    removed: Option<&'a RawValue>,
    #[serde(rename = "*")]
    changed: Option<BTreeMap<&'a str, &'a RawValue>>,
}

fn state_diff_scenes(json: &RawValue) -> Reading<Vec<(Address, Scene)>> {
    let read_scene = |(address, written): (Address, Written<'_>)| {
        let mut scene = Scene { slots: written.slots()?, ..Scene::default() };
        for (place, part) in Part::FIELDS.into_iter().enumerate() {
            let Some(raw) = written.fields()[place].filter(|raw| raw.get().starts_with('{')) else {
                continue;
            };
            let Delta { added, removed, changed } = serde_json::from_str(raw.get())?;
            let read = |whole: Option<&RawValue>, name| {
                let raw = whole.or_else(|| changed.as_ref()?.get(name).copied());
                raw.map_or(Ok(Bytes::new()), |raw| part.read(cell(raw)))
            };
            scene.fields[place] = Some((read(removed, "from")?, read(added, "to")?));
            scene.is_deleted |= removed.is_some();
        }
        // anvil and reth list a destroyed contract, with no sign but that it keeps no ether.
        scene.is_drained =
            !scene.is_deleted && scene.fields[0].as_ref().is_none_or(|(_, has)| has.is_empty());
        Ok((address, scene))
    };
    accounts(json)?.into_iter().map(read_scene).collect()
}
