//! Passes on the left side's values.

mod orders;

use weir_sdk::prelude::*;

#[derive(Deserialize)]
struct Echo;

impl Cogroup for Echo {
    fn cogroup(&self, _: Option<&[u8]>, left: Records<'_>, _: Records<'_>, out: &mut Output) -> Result<()> {
        orders::echo(left, out);
        Ok(())
    }
}

export_cogroup!(Echo);
