//! One label out of several for the same address.

use std::collections::HashMap;

use serde_json::value::RawValue;

use crate::json::Members;
use crate::search::Label;
use crate::{Error, Result};

/// The distinct values that the rows have in one place.
#[derive(Default)]
struct Values {
    /// Each with its place in the order of the rows.
    places: HashMap<String, usize>,
    was_array: bool,
}

impl Values {
    /// Says by how many bytes that grew them.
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

#[derive(Default)]
pub(super) struct Merged {
    /// Of the rows that are objects, each with its place in the order of the rows.
    members: HashMap<String, (usize, Values)>,
    /// The rows that are not.
    others: Values,
    size: usize,
}

impl Merged {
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

    /// An object; or an array, if any row was something else.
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
