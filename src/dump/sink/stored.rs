//! Serde adapters for the fields of `Findings` whose types have no serialized form that a
//! checkpoint can use. Each module here is named in a `#[serde(with = "…")]` attribute. Changing
//! one changes the format of checkpoints.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Stores a set of fields as its bit mask.
pub(in crate::dump) mod fields {
    use super::*;
    use crate::Fields;

    pub fn serialize<S: Serializer>(fields: &Fields, to: S) -> Result<S::Ok, S::Error> {
        fields.bits().serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Fields, D::Error> {
        u8::deserialize(from).map(Fields::from_bits)
    }
}

/// Stores each chain id with the file and position where it was seen.
pub(super) mod chains {
    use super::*;
    use crate::write::row::RowOrigin;

    type Chains = Vec<(u64, RowOrigin)>;

    pub fn serialize<S: Serializer>(chains: &Chains, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(chains.iter().map(|(id, source)| (id, source.file(), source.position())))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Chains, D::Error> {
        let chains = Vec::<(u64, usize, u64)>::deserialize(from)?.into_iter();
        Ok(chains.map(|(id, file, position)| (id, RowOrigin::new(file, position))).collect())
    }
}

/// Stores each address filter as its file and the list of its addresses.
pub(super) mod selections {
    use super::*;
    use crate::Address;
    use crate::schema::address_filter::AddressFilter;

    type Selections = Vec<(usize, AddressFilter)>;

    pub fn serialize<S: Serializer>(lists: &Selections, to: S) -> Result<S::Ok, S::Error> {
        let bytes = |list: &AddressFilter| Vec::from_iter(list.addresses().iter().map(|it| it.0.0));
        to.collect_seq(lists.iter().map(|(file, list)| (file, bytes(list))))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Selections, D::Error> {
        let select = |(file, list): (usize, Vec<[u8; 20]>)| {
            let list = AddressFilter::new(&Vec::from_iter(list.into_iter().map(Address::new)));
            Ok((file, list.map_err(D::Error::custom)?))
        };
        Vec::deserialize(from)?.into_iter().map(select).collect()
    }
}
