//! Combines several rows for one address into one label, for `LabelOptions::merge`.
//!
//! Rows that are objects are merged member by member, so `{"tag":"a"}` and `{"tag":"b","n":1}` give
//! `{"tag":["a","b"],"n":1}`. Values are compared as JSON text, and keep the order in which they
//! first appear. Nested objects are not merged.

use std::collections::HashMap;

use serde_json::value::RawValue;

use crate::json::Members;
use crate::search::Label;
use crate::{Error, Result};

/// The distinct values that the rows have for one member.
#[derive(Default)]
struct Values {
    /// The JSON text of each value, with its rank in the order of first appearance.
    places: HashMap<String, usize>,
    /// Some row had an array here, so the result is an array even if it has only one value.
    was_array: bool,
}

impl Values {
    /// Adds a value, or each element of an array. Returns the total size of those that were new.
    fn add(&mut self, json: &str) -> serde_json::Result<usize> {
        let mut elements = vec![json];
        if json.starts_with('[') {
            self.was_array = true;
            elements = serde_json::from_str::<Vec<&RawValue>>(json)?
                .into_iter()
                .map(RawValue::get)
                .collect();
        }
        let mut grown = 0;
        for element in elements {
            if !self.places.contains_key(element) {
                self.places.insert(element.into(), self.places.len());
                grown += element.len();
            }
        }
        Ok(grown)
    }

    fn into_json(self) -> String {
        let mut values: Vec<_> = self.places.into_iter().collect();
        values.sort_unstable_by_key(|(_, place)| *place);
        let is_single = values.len() == 1 && !self.was_array;
        let list = values.into_iter().map(|(value, _)| value).collect::<Vec<_>>().join(",");
        if is_single { list } else { format!("[{list}]") }
    }
}

/// The label of one address, while its rows are being added.
#[derive(Default)]
pub(super) struct MergedLabel {
    /// The members of the rows that are objects, each with its rank in the order of first
    /// appearance.
    members: HashMap<String, (usize, Values)>,
    /// The rows that are not objects.
    others: Values,
    /// The bytes of the names and values so far, so that an oversized label is refused early.
    size: usize,
}

impl MergedLabel {
    /// Adds a row, which is the JSON text of a label.
    pub fn add(&mut self, row: &str) -> Result<()> {
        self.take_in(row).map_err(|error| Error::invalid(error.to_string()))?;
        if self.size > Label::MAX_SIZE {
            return Err(Error::invalid(format!(
                "a label is over the limit of {} bytes",
                Label::MAX_SIZE
            )));
        }
        Ok(())
    }

    fn take_in(&mut self, row: &str) -> serde_json::Result<()> {
        if !row.starts_with('{') {
            self.size += self.others.add(row)?;
            return Ok(());
        }
        for (name, value) in serde_json::from_str::<Members<'_>>(row)?.0 {
            let place = self.members.len();
            let (_, values) = self.members.entry(name.0.into_owned()).or_insert_with_key(|name| {
                self.size += name.len();
                (place, Values::default())
            });
            self.size += values.add(value.get())?;
        }
        Ok(())
    }

    /// Returns the merged object. If some rows were not objects, it returns their values instead,
    /// in an array that has the merged object, if any, as its last element.
    pub fn finish(mut self) -> Result<Label> {
        let mut members: Vec<_> = self.members.into_iter().collect();
        members.sort_unstable_by_key(|(_, (place, _))| *place);
        let member = |(name, (_, values)): (String, (usize, Values))| {
            format!("{}:{}", serde_json::Value::from(name), values.into_json())
        };
        let members: Vec<_> = members.into_iter().map(member).collect();
        let object = format!("{{{}}}", members.join(","));
        if self.others.places.is_empty() {
            return object.parse();
        }
        if !members.is_empty() {
            let place = self.others.places.len();
            self.others.places.entry(object).or_insert(place);
        }
        self.others.into_json().parse()
    }
}
