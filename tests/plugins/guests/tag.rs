//! Puts its version before each value.

mod orders;

use weir_sdk::prelude::*;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Tag {
    #[serde(default)]
    suffix: String,
}

impl Transform for Tag {
    fn transform(&self, record: Record<'_>, out: &mut Output) -> Result<()> {
        let text = record.text()?;
        match text.split_once(' ') {
            Some(("repeat", rest)) => {
                let times: u32 = rest.trim().parse()?;
                (0..times).for_each(|number| drop(out.emit(number, record.value())));
            }
            Some(("chatter", _)) => {
                log(Level::Warn, "chatter\n\u{1b}[2J");
                weir_sdk::count("chattered", 2);
            }
            // Emitted first, so that a failure has something to take back.
            _ => drop(out.emit_value(format!("{}:{text}{}", orders::version(), self.suffix))),
        }
        orders::obey(record).map(drop)
    }
}

export_transform!(Tag);
