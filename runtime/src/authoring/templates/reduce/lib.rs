use weir_sdk::prelude::*;

/// Adds up each key's values. The fields are the step's `config`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Plugin {}

impl Reduce for Plugin {
    type Accumulator = i64;
    /// Raise the version, and write `migrate`, when stored accumulators no longer mean the same.
    const STATE: Schema = Schema::new("CRATE_NAME", 1);

    fn add(&self, total: &mut i64, record: Record<'_>) -> Result<()> {
        self.merge(total, record.text()?.parse()?)
    }

    fn merge(&self, total: &mut i64, other: i64) -> Result<()> {
        *total = total.checked_add(other).ok_or_else(|| Error::new("the total overflows"))?;
        Ok(())
    }

    fn finish(&self, _key: Option<&[u8]>, total: i64) -> Result<impl Cell> {
        Ok(total)
    }
}

export_reduce!(Plugin);

#[test]
fn adds_up() -> Result<()> {
    let plugin = weir_sdk::testing::Driver::<Plugin>::new(json!({}))?;
    assert_eq!(plugin.reduce(["1", "2", "3"])?.as_deref(), Some("6"));
    Ok(())
}
