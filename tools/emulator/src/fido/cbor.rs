//! CTAP's canonical CBOR, and typed access to a request's parameters.

pub(super) use ciborium::Value;

use super::Status;

/// A map from its entries. Those with no value are left out, and the rest put in canonical order.
pub(super) fn map<K: Into<Value>>(entries: impl IntoIterator<Item = (K, Option<Value>)>) -> Value {
    let present = entries
        .into_iter()
        .filter_map(|(k, v)| Some((k.into(), v?)));
    let mut entries: Vec<_> = present.collect();
    entries.sort_by_cached_key(|(key, _)| encode(key));
    Value::Map(entries)
}

pub(super) fn some(value: impl Into<Value>) -> Option<Value> {
    Some(value.into())
}

pub(super) fn array<T: Into<Value>>(items: impl IntoIterator<Item = T>) -> Value {
    Value::Array(items.into_iter().map(Into::into).collect())
}

pub(super) fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("a vector takes any value");
    bytes
}

/// Parses a request, and refuses any encoding but the canonical one.
pub(super) fn decode(bytes: &[u8]) -> Result<Value, Status> {
    if bytes.is_empty() {
        return Ok(Value::Map(Vec::new()));
    }
    let value = ciborium::de::from_reader_with_recursion_limit(bytes, 8);
    value
        .ok()
        .filter(|value| encode(value) == bytes && is_ordered(value))
        .ok_or(Status::INVALID_CBOR)
}

fn is_ordered(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().all(is_ordered),
        Value::Map(entries) => {
            entries.is_sorted_by(|a, b| encode(&a.0) < encode(&b.0))
                && entries.iter().all(|(_, value)| is_ordered(value))
        }
        _ => true,
    }
}

/// A map in a request. An entry of the wrong type is an error, whether or not it is optional.
#[derive(Clone, Copy, Default)]
pub(super) struct Fields<'a>(&'a [(Value, Value)]);

impl<'a> Fields<'a> {
    pub fn get<T: Field<'a>>(self, key: impl Into<Value>) -> Result<Option<T>, Status> {
        let key = key.into();
        let found = self.0.iter().find(|(name, _)| *name == key);
        found.map(|(_, value)| read(value)).transpose()
    }

    pub fn need<T: Field<'a>>(self, key: impl Into<Value>) -> Result<T, Status> {
        self.get(key)?.ok_or(Status::MISSING_PARAMETER)
    }

    /// The canonical bytes of an entry, over which a MAC runs. None for one that is absent.
    pub fn raw(self, key: i64) -> Result<Vec<u8>, Status> {
        Ok(self.get(key)?.map(encode).unwrap_or_default())
    }
}

pub(super) fn read<'a, T: Field<'a>>(value: &'a Value) -> Result<T, Status> {
    T::from_value(value).ok_or(Status::UNEXPECTED_TYPE)
}

pub(super) trait Field<'a>: Sized {
    fn from_value(value: &'a Value) -> Option<Self>;
}

macro_rules! field {
    ($($type:ty: $read:expr,)*) => {$(
        impl<'a> Field<'a> for $type {
            fn from_value(value: &'a Value) -> Option<Self> {
                $read(value)
            }
        }
    )*};
}

field! {
    &'a Value: Some,
    bool: Value::as_bool,
    &'a str: Value::as_text,
    i64: |value: &Value| value.as_integer()?.try_into().ok(),
    &'a [u8]: |value: &'a Value| value.as_bytes().map(Vec::as_slice),
    Fields<'a>: |value: &'a Value| value.as_map().map(|entries| Fields(entries)),
    Vec<Fields<'a>>: |value: &'a Value| value.as_array()?.iter().map(Fields::from_value).collect(),
}
