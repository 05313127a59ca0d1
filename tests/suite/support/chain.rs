//! Random lives of an index: blocks, loads, unwinds and prunes.

use blockseek::{Database, LoadOptions, MAX_BLOCK};
use proptest::collection::vec;
use proptest::prelude::*;

use super::address;
use super::model::{ADDRESSES, Event, KEYS, Model, ModelBlock};
use super::stopping::stop_at;

/// What a write says of the value before it.
#[derive(Clone, Copy, Debug)]
pub enum Claim {
    Nothing,
    /// What the index knows, or else this.
    Truth(u8),
    /// This, whatever the index knows.
    Anything(u8),
}

/// A key, a claim and a value.
type Write = (usize, Claim, u8);

#[derive(Clone, Debug)]
pub struct Sketch {
    /// Empty blocks before it.
    skip: u64,
    /// The address, and unless it is destroyed what is written.
    events: Vec<(usize, Option<Write>)>,
}

#[derive(Clone, Debug)]
pub enum Step {
    Apply(Vec<Sketch>),
    Bulk(Vec<Sketch>),
    /// The number picks among the blocks that can be read.
    Unwind(usize),
    Reorg(usize, Vec<Sketch>),
    Prune(usize),
    /// A load that is stopped at this percentage, and so adds nothing.
    Stopped(Vec<Sketch>, u64),
    /// Stopped at this percentage, and finished if so told.
    Upgrade(u64, bool),
}

#[derive(Clone, Debug)]
pub struct Life {
    pub has_base: bool,
    pub start: u64,
    pub steps: Vec<Step>,
}

fn sketches(with_gaps: bool) -> impl Strategy<Value = Vec<Sketch>> {
    let value = || prop_oneof![2 => Just(0u8), 3 => 0..4u8];
    let lie = value()
        .prop_map(move |value| if with_gaps { Claim::Anything(value) } else { Claim::Nothing });
    let claim =
        prop_oneof![3 => Just(Claim::Nothing), 5 => value().prop_map(Claim::Truth), 1 => lie];
    let event = (0..ADDRESSES.len(), prop::option::weighted(0.88, (0..KEYS.len(), claim, value())));
    let skip = prop_oneof![20 => Just(0), 3 => 1..300u64, 1 => Just(MAX_BLOCK / 2)];
    vec((skip, vec(event, 0..9)).prop_map(|(skip, events)| Sketch { skip, events }), 1..6)
}

pub fn life(has_base: impl Strategy<Value = bool>, with_gaps: bool) -> impl Strategy<Value = Life> {
    let step = prop_oneof![
        4 => sketches(with_gaps).prop_map(Step::Apply),
        4 => sketches(with_gaps).prop_map(Step::Bulk),
        2 => any::<usize>().prop_map(Step::Unwind),
        1 => (any::<usize>(), sketches(with_gaps)).prop_map(|(pick, sketches)| Step::Reorg(pick, sketches)),
        1 => any::<usize>().prop_map(Step::Prune),
        2 => (sketches(with_gaps), 0..130u64).prop_map(|(sketches, at)| Step::Stopped(sketches, at)),
        1 => (0..130u64, any::<bool>()).prop_map(|(at, ends)| Step::Upgrade(at, ends)),
    ];
    let start = prop_oneof![3 => Just(0), 2 => Just(250), 1 => Just(MAX_BLOCK - 6)];
    (has_base, start, vec(step, 1..7)).prop_map(|(has_base, start, steps)| Life {
        has_base,
        start,
        steps,
    })
}

impl Life {
    /// Adds the sketches to the model, as far as block numbers last.
    fn realise(&self, sketches: &[Sketch], model: &mut Model) -> Vec<blockseek::Block> {
        let mut blocks = Vec::new();
        for sketch in sketches {
            let empty_from = model.head().map_or(self.start, |head| head + 1);
            if empty_from > MAX_BLOCK {
                break;
            }
            let is_base = self.has_base && model.head().is_none();
            let number =
                if is_base { empty_from } else { (empty_from + sketch.skip).min(MAX_BLOCK) };
            let mut block = ModelBlock { number, is_base, empty_from, events: Vec::new() };
            for (address, write) in &sketch.events {
                let event = write.map_or(Event::Destroy, |(key, claim, to)| {
                    let mut so_far = model.clone();
                    so_far.apply(block.clone());
                    let from = match claim {
                        Claim::Truth(fallback) => Some(
                            so_far
                                .known_before(u64::MAX)
                                .get(&(ADDRESSES[*address], KEYS[key]))
                                .copied()
                                .unwrap_or(fallback),
                        ),
                        Claim::Anything(value) if !is_base => Some(value),
                        _ => None,
                    };
                    Event::Write { key: KEYS[key], from, to }
                });
                block.events.push((ADDRESSES[*address], event));
            }
            blocks.push(block.to_block());
            model.apply(block);
        }
        blocks
    }

    /// Takes one step with both the index and the model.
    pub fn take(&self, step: &Step, db: &Database, model: &mut Model) {
        let pick = |model: &Model, pick: usize| {
            let head = model.head()?;
            let readable: Vec<u64> = model
                .landmarks()
                .into_iter()
                .filter(|block| (model.oldest()..=head).contains(block))
                .collect();
            Some(readable[pick % readable.len()])
        };
        match step {
            Step::Apply(sketches) => {
                self.realise(sketches, model).iter().for_each(|block| db.apply(block).unwrap())
            }
            // The least memory there is, so that even these few rows spill.
            Step::Bulk(sketches) => drop(
                db.bulk_load(self.realise(sketches, model), &LoadOptions::new().memory(0)).unwrap(),
            ),
            Step::Unwind(at) => pick(model, *at).into_iter().for_each(|block| {
                db.unwind(block).unwrap();
                model.unwind(block);
            }),
            Step::Reorg(at, sketches) => pick(model, *at).into_iter().for_each(|block| {
                model.unwind(block);
                self.realise(sketches, model)
                    .into_iter()
                    .fold(db.transaction().unwind(block), |transaction, block| {
                        transaction.apply(block)
                    })
                    .commit()
                    .unwrap();
            }),
            Step::Prune(at) => pick(model, *at).into_iter().for_each(|block| {
                db.prune(block).unwrap();
                model.pruned_to = block;
            }),
            Step::Stopped(sketches, percent) => {
                let Some(head) = model.head() else { return };
                let mut blocks = self.realise(sketches, &mut model.clone());
                // These make the load last, between the addresses that the model has.
                if let Some(block) = blocks.last_mut() {
                    (1..0xFF).step_by(8).for_each(|byte| _ = block.account(address(byte)).nonce(1));
                }
                if !stop_at(*percent, |options| db.bulk_load(blocks, options)) {
                    db.unwind(head).unwrap();
                }
            }
            Step::Upgrade(percent, ends) => {
                if stop_at(*percent, |options| db.upgrade(options)) && *ends {
                    db.upgrade(&LoadOptions::new()).unwrap();
                }
            }
        }
    }

    pub fn live(&self, db: &Database) -> Model {
        let mut model = Model::default();
        self.steps.iter().for_each(|step| self.take(step, db, &mut model));
        model
    }
}
