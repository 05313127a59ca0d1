//! Serialises a slot's value as JSON. If a storage layout gave the variable a type, the JSON also
//! has that type and the decoded value.

use blockseek::storage::{Location, Variable};
use serde::Serialize;

#[derive(Serialize)]
struct Typed<'a> {
    #[serde(rename = "type")]
    type_name: &'a str,
    decoded: Option<&'a str>,
}

pub struct VariableJson<'a>(pub Variable, pub &'a Location);

impl Serialize for VariableJson<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Shape<'a> {
            #[serde(flatten)]
            slot: blockseek::SlotValue,
            #[serde(flatten)]
            typed: Option<Typed<'a>>,
        }
        let decoded = self.0.decoded.as_deref();
        let typed = self.1.type_name().map(|type_name| Typed { type_name, decoded });
        Shape { slot: self.0.slot, typed }.serialize(serializer)
    }
}
