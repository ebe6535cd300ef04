//! Emits `(word, 1)` for each run of bytes between ASCII white space.

use std::borrow::Cow;

use weir_sdk::prelude::*;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WordSplit {
    /// Lowers each word, by Unicode's rules if it is UTF-8 and by ASCII's if not.
    #[serde(default)]
    lowercase: bool,
}

impl Transform for WordSplit {
    const READS: Parts = Parts::VALUE;

    #[inline(always)]
    fn transform(&self, record: Record<'_>, out: &mut Output) -> Result<()> {
        if self.lowercase {
            emit_lowered(record, out);
        } else {
            out.emit_words(record, "1");
        }
        Ok(())
    }
}

#[inline(never)]
fn emit_lowered(record: Record<'_>, out: &mut Output) {
    for word in record.words() {
        out.emit(lower(word), "1");
    }
}

#[inline(never)]
fn lower(word: &[u8]) -> Cow<'_, [u8]> {
    if word.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        return word.into();
    }
    str::from_utf8(word).map_or_else(|_| word.to_ascii_lowercase(), |word| word.to_lowercase().into_bytes()).into()
}

export_transform!(WordSplit);

#[test]
fn splits_at_white_space_and_lowers_on_request() -> Result<()> {
    let split = |config| weir_sdk::testing::Driver::<WordSplit>::new(config)?.transform([" To\tÉté ", "", "be"]);
    assert_eq!(split(json!({}))?, [("To", "1"), ("Été", "1"), ("be", "1")]);
    assert_eq!(split(json!({"lowercase": true}))?, [("to", "1"), ("été", "1"), ("be", "1")]);
    Ok(())
}
