use weir_sdk::prelude::*;

/// Says how many records each key has on either side. The fields are the step's `config`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Plugin {}

impl Cogroup for Plugin {
    fn cogroup(&self, key: Option<&[u8]>, left: Records<'_>, right: Records<'_>, out: &mut Output) -> Result<()> {
        out.emit(key, format!("{} left, {} right", left.len(), right.len()));
        Ok(())
    }
}

export_cogroup!(Plugin);

#[test]
fn sees_both_sides() -> Result<()> {
    let plugin = weir_sdk::testing::Driver::<Plugin>::new(json!({}))?;
    assert_eq!(plugin.cogroup("ann", &["1", "2"], &["x"])?, [("ann", "2 left, 1 right")]);
    Ok(())
}
