//! Passes on a batch's values.

mod orders;

use weir_sdk::prelude::*;

#[derive(Deserialize)]
struct Echo;

impl Gather for Echo {
    fn gather(&self, records: Records<'_>, out: &mut Output) -> Result<()> {
        orders::echo(records, out);
        Ok(())
    }
}

export_gather!(Echo);
