//! Joins two inputs by key. Each value is compact JSON: `["left","right"]`, or for `groups` a list of each side.

use weir_sdk::prelude::*;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Join {
    #[serde(default)]
    kind: Kind,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    #[default]
    Inner,
    Left,
    Right,
    Full,
    Groups,
}

/// A side's values. JSON cannot hold bytes that are not text, so such a record is an error.
fn texts<'a>(records: Records<'a>, out: &mut Output) -> Vec<Option<&'a str>> {
    let text = |record: Record<'a>| {
        record.value().map(|_| record.text()).transpose().map_err(|error| out.reject(record, error)).ok()
    };
    records.filter_map(text).collect()
}

impl Cogroup for Join {
    const READS: Parts = Parts::VALUE;

    fn cogroup(&self, key: Option<&[u8]>, left: Records<'_>, right: Records<'_>, out: &mut Output) -> Result<()> {
        let (mut left, mut right) = (texts(left, out), texts(right, out));
        match (self.kind, left.is_empty(), right.is_empty()) {
            (_, true, true) => {}
            (Kind::Groups, ..) => {
                left.sort_unstable();
                right.sort_unstable();
                out.emit(key, weir_sdk::serde_json::to_vec(&(left, right))?);
                return Ok(());
            }
            (Kind::Left | Kind::Full, _, true) => right.push(None),
            (Kind::Right | Kind::Full, true, _) => left.push(None),
            _ => {}
        }
        for pair in left.iter().flat_map(|left| right.iter().map(move |right| (left, right))) {
            out.emit(key, weir_sdk::serde_json::to_vec(&pair)?);
        }
        Ok(())
    }
}

export_cogroup!(Join);

#[test]
fn a_missing_side_is_null_or_drops_the_key() -> Result<()> {
    let join = |kind, left: &[&str], right: &[&str]| {
        weir_sdk::testing::Driver::<Join>::new(json!({"kind": kind}))?.cogroup("k", left, right)
    };
    assert_eq!(join("inner", &["a", "\""], &["x"])?, [("k", r#"["a","x"]"#), ("k", r#"["\"","x"]"#)]);
    assert_eq!(join("left", &["a"], &[])?, [("k", r#"["a",null]"#)]);
    assert!(join("right", &["a"], &[])?.is_empty());
    assert_eq!(join("groups", &["b", "a"], &[])?, [("k", r#"[["a","b"],[]]"#)]);
    Ok(())
}
