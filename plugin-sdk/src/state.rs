//! A plugin's state: its name and version, and how it becomes bytes.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::wire::{self, Cells, Column};
use crate::{Error, Result};

/// Names a plugin's state. Stored state passes to any plugin with the same name and version, and
/// through `migrate` to one with a higher version.
///
/// ```
/// # use weir_sdk::Schema;
/// const STATE: Schema = Schema::new("visits", 2).migrates_from(1);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Schema {
    name: &'static str,
    version: u32,
    migrates_from: Option<u32>,
    compact: bool,
}

impl Schema {
    /// State that is stored as JSON. Raise the version when old state no longer means the same.
    pub const fn new(name: &'static str, version: u32) -> Self {
        Self { name, version, migrates_from: None, compact: false }
    }

    /// Declares that `migrate` takes every version from `oldest` on.
    #[must_use]
    pub const fn migrates_from(self, oldest: u32) -> Self {
        Self { migrates_from: Some(oldest), ..self }
    }

    /// Stores the state in postcard's encoding, which is smaller and faster than JSON. It has no
    /// field names, so *any* change to the type needs a new version; so does this choice itself.
    #[must_use]
    pub const fn compact(self) -> Self {
        Self { compact: true, ..self }
    }

    pub(crate) fn describe(self) -> wire::State {
        wire::State { name: self.name.to_owned(), version: self.version, migrates_from: self.migrates_from }
    }

    /// State that does not fit its type is the plugin's fault, not a record's.
    #[inline(always)]
    pub(crate) fn read<T: DeserializeOwned>(self, bytes: &[u8]) -> T {
        let stored = OldState { version: self.version, bytes };
        let state = if self.compact { stored.compact() } else { stored.json() };
        state.unwrap_or_else(|error| {
            panic!("the stored state does not fit its type ({error}); raise the state's version, and migrate")
        })
    }

    #[inline(always)]
    pub(crate) fn write<T: Serialize + DeserializeOwned>(self, state: &T, column: &mut Column) {
        let start = column.data.len();
        if self.compact {
            column.data =
                postcard::to_extend(state, std::mem::take(&mut column.data)).expect("the state can be serialized");
        } else {
            serde_json::to_writer(&mut column.data, state).expect("the state can be written as JSON");
            // JSON writes NaN and infinity as null. Stored, that would fail every later batch of the key.
            let json = &column.data[start..];
            if json.windows(4).any(|word| word == b"null")
                && let Err(error) = serde_json::from_slice::<T>(json)
            {
                panic!("the state could not be read back from JSON, which has no NaN or infinity: {error}");
            }
        }
        column.spans.push(wire::span(start, column.data.len() - start));
    }

    pub(crate) fn migrate<T: Serialize + DeserializeOwned>(
        self,
        version: u32,
        states: &Column,
        migrate: impl Fn(OldState<'_>) -> Result<T>,
    ) -> Cells {
        Cells::each(states.spans.len(), |row, cells| {
            migrate(OldState { version, bytes: states.get(row).unwrap_or_default() })
                .map(|state| self.write(&state, cells))
        })
    }

    pub(crate) fn parse<T: Serialize + DeserializeOwned>(self, json: &Column) -> Cells {
        Cells::each(json.spans.len(), |row, cells| {
            self.write::<T>(&serde_json::from_slice(json.get(row).unwrap_or_default())?, cells);
            Ok(())
        })
    }

    pub(crate) fn render<T: Serialize + DeserializeOwned>(self, states: &Column) -> Cells {
        Cells::each(states.spans.len(), |row, cells| {
            let json = states.get(row).map(|bytes| serde_json::to_vec(&self.read::<T>(bytes))).transpose()?;
            cells.push(json.as_deref());
            Ok(())
        })
    }
}

/// State that an earlier version of the plugin stored.
#[derive(Clone, Copy)]
pub struct OldState<'a> {
    pub(crate) version: u32,
    pub(crate) bytes: &'a [u8],
}

impl<'a> OldState<'a> {
    /// Makes one for a test of `migrate`, from the bytes that were stored.
    ///
    /// ```
    /// # use weir_sdk::OldState;
    /// assert_eq!(OldState::new(1, "[2,3]").json::<(u8, u8)>(), Ok((2, 3)));
    /// ```
    pub fn new(version: u32, stored: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { version, bytes: stored.as_ref() }
    }

    /// The version that stored it.
    pub fn version(self) -> u32 {
        self.version
    }

    /// Reads it as that version's type, if it was stored as JSON, which is the default.
    pub fn json<T: DeserializeOwned>(self) -> Result<T> {
        Ok(serde_json::from_slice(self.bytes)?)
    }

    /// Reads it as that version's type, if its schema was [`Schema::compact`].
    #[inline(always)]
    pub fn compact<T: DeserializeOwned>(self) -> Result<T> {
        match postcard::take_from_bytes(self.bytes)? {
            (state, []) => Ok(state),
            _ => Err(Error::new("bytes are left over")),
        }
    }

    pub(crate) fn unknown<T>(self) -> Result<T> {
        Err(Error(format!("the plugin has no `migrate` for state version {}", self.version)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(state: f64) -> f64 {
        let (schema, mut column) = (Schema::new("float", 1), Column::new());
        schema.write(&(state, None::<u8>), &mut column);
        schema.read::<(f64, Option<u8>)>(column.get(0).unwrap()).0
    }

    #[test]
    fn a_float_comes_back_bit_for_bit() {
        for float in (1..2000).map(|number| f64::from(number).sqrt() / 7e9) {
            assert_eq!(stored(float).to_bits(), float.to_bits());
        }
    }

    #[test]
    #[should_panic(expected = "no NaN")]
    fn state_that_could_not_be_read_is_never_stored() {
        stored(f64::NAN);
    }
}
