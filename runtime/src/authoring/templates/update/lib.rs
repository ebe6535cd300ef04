use weir_sdk::prelude::*;

/// Counts each key's visits. The fields are the step's `config`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Plugin {}

#[derive(Default, Serialize, Deserialize)]
struct Visitor {
    visits: usize,
}

impl Update for Plugin {
    type State = Visitor;
    /// Raise the version, and write `migrate`, when stored state no longer means the same.
    const STATE: Schema = Schema::new("CRATE_NAME", 1);

    fn update(
        &self,
        key: Option<&[u8]>,
        values: Records<'_>,
        state: Option<Visitor>,
        out: &mut Output,
    ) -> Result<Option<Visitor>> {
        let mut visitor = state.unwrap_or_default();
        visitor.visits += values.len();
        out.emit(key, visitor.visits);
        Ok(Some(visitor))
    }
}

export_update!(Plugin);

#[test]
fn remembers_visits() -> Result<()> {
    let mut plugin = weir_sdk::testing::Driver::<Plugin>::new(json!({}))?;
    assert_eq!(plugin.update("ann", ["home", "cart"])?, [("ann", "2")]);
    assert_eq!(plugin.update("ann", ["home"])?, [("ann", "3")]);
    Ok(())
}
