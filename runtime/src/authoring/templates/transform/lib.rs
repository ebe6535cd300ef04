use weir_sdk::prelude::*;

/// Shouts each value. The fields are the step's `config`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Plugin {
    #[serde(default)]
    suffix: String,
}

impl Transform for Plugin {
    fn transform(&self, record: Record<'_>, out: &mut Output) -> Result<()> {
        out.emit(record.key(), record.text()?.to_uppercase() + &self.suffix);
        Ok(())
    }
}

export_transform!(Plugin);

#[test]
fn shouts() -> Result<()> {
    let plugin = weir_sdk::testing::Driver::<Plugin>::new(json!({"suffix": "!"}))?;
    assert_eq!(plugin.transform(["hello"])?, ["HELLO!"]);
    Ok(())
}
