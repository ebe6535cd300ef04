//! Finds one field of a JSON value without building the rest.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use weir_sdk::prelude::*;

/// A string gives its text; anything else gives its JSON, as written.
pub fn get<'a>(text: &'a [u8], path: &[String]) -> Result<Cow<'a, [u8]>> {
    let not_json = |error| Error::new(format!("the value is not JSON: {error}"));
    let mut found = text;
    for name in path {
        let mut reader = serde_json::Deserializer::from_slice(found);
        let child = match found.trim_ascii_start().first() {
            Some(b'{' | b'[') => reader.deserialize_any(Child(name)),
            _ => reader.deserialize_ignored_any(IgnoredAny).map(|_| None),
        };
        let child = child.and_then(|child| reader.end().map(|()| child)).map_err(not_json)?;
        found =
            child.ok_or_else(|| Error::new(format!("no field `{}` in the value", path.join("."))))?.get().as_bytes();
    }
    Ok(match found {
        [b'"', inside @ .., b'"'] if !inside.contains(&b'\\') => Cow::Borrowed(inside),
        [b'"', ..] => Cow::Owned(serde_json::from_slice::<String>(found).map_err(not_json)?.into_bytes()),
        _ => Cow::Borrowed(found),
    })
}

/// Picks an object's member by name, or an array's by number.
struct Child<'n>(&'n str);

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Visitor<'de> for Child<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut members: M) -> Result<Self::Value, M::Error> {
        let mut found = None;
        while let Some(Name(name)) = members.next_key()? {
            if name == self.0 {
                found = Some(members.next_value()?)
            } else {
                members.next_value::<IgnoredAny>().map(drop)?
            }
        }
        Ok(found)
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut items: S) -> Result<Self::Value, S::Error> {
        let items =
            std::iter::from_fn(|| items.next_element::<&RawValue>().transpose()).collect::<Result<Vec<_>, _>>()?;
        Ok(self.0.parse().ok().and_then(|index: usize| items.get(index).copied()))
    }
}
