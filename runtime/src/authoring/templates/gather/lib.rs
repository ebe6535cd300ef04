use weir_sdk::prelude::*;

/// Sorts each batch or window. The fields are the step's `config`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Plugin {}

impl Gather for Plugin {
    fn gather(&self, records: Records<'_>, out: &mut Output) -> Result<()> {
        let mut pairs: Vec<_> = records.map(|record| (record.key(), record.value())).collect();
        pairs.sort();
        for (key, value) in pairs {
            out.emit(key, value);
        }
        Ok(())
    }
}

export_gather!(Plugin);

#[test]
fn sorts() -> Result<()> {
    let plugin = weir_sdk::testing::Driver::<Plugin>::new(json!({}))?;
    assert_eq!(plugin.gather([("b", "1"), ("a", "2")])?, [("a", "2"), ("b", "1")]);
    Ok(())
}
