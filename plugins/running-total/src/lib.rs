//! Emits each key with the sum of all its values so far. A total must fit in 64 bits.

use weir_sdk::prelude::*;

#[derive(Deserialize)]
struct RunningTotal;

impl Update for RunningTotal {
    type State = Decimal;
    const STATE: Schema = Schema::new("running-total", 1).compact();
    const READS: Parts = Parts::VALUE;

    fn update(
        &self,
        key: Option<&[u8]>,
        values: Records<'_>,
        mut total: Option<Decimal>,
        out: &mut Output,
    ) -> Result<Option<Decimal>> {
        let mut has_news = values.is_empty();
        for record in values {
            match record.number().and_then(|number| total.unwrap_or_default().plus(number)?.within_64_bits()) {
                Ok(sum) => (total, has_news) = (Some(sum), true),
                Err(error) => out.reject(record, error),
            }
        }
        if has_news {
            out.emit(key, total);
        }
        Ok(total)
    }
}

export_update!(RunningTotal);

#[test]
fn totals_carry_on() -> Result<()> {
    let mut totals = weir_sdk::testing::Driver::<RunningTotal>::new(json!({}))?;
    assert_eq!(totals.update("a", ["1", "2"])?, [("a", "3")]);
    assert_eq!(totals.update("a", ["-0.5"])?, [("a", "2.5")]);
    assert_eq!(totals.update("a", [""; 0])?, [("a", "2.5")]);
    assert!(totals.update("a", ["9223372036854775807"]).is_err());
    Ok(())
}
