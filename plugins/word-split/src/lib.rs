//! Emits `(word, 1)` for each run of bytes between ASCII white space.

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

    fn transform(&self, record: Record<'_>, out: &mut Output) -> Result<()> {
        for word in record.words() {
            if self.lowercase && word.iter().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii()) {
                out.emit(
                    str::from_utf8(word)
                        .map_or_else(|_| word.to_ascii_lowercase(), |word| word.to_lowercase().into_bytes()),
                    "1",
                );
            } else {
                out.emit(word, "1");
            }
        }
        Ok(())
    }
}

export_transform!(WordSplit);

#[test]
fn splits_at_white_space_and_lowers_on_request() -> Result<()> {
    let split = |config| weir_sdk::testing::Driver::<WordSplit>::new(config)?.transform([" To\tÉté ", "", "be"]);
    assert_eq!(split(json!({}))?, [("To", "1"), ("Été", "1"), ("be", "1")]);
    assert_eq!(split(json!({"lowercase": true}))?, [("to", "1"), ("été", "1"), ("be", "1")]);
    Ok(())
}
