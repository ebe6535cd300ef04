//! Passes on each key's values.

mod orders;

use weir_sdk::prelude::*;

#[derive(Deserialize)]
struct Echo;

impl Update for Echo {
    type State = ();
    const STATE: Schema = Schema::new("echo", 1);

    fn update(&self, _: Option<&[u8]>, values: Records<'_>, _: Option<()>, out: &mut Output) -> Result<Option<()>> {
        orders::echo(values, out);
        Ok(Some(()))
    }
}

export_update!(Echo);
