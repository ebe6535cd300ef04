//! Finds each key's greatest value.

use weir_sdk::prelude::*;

#[derive(Deserialize)]
struct Max;

impl Reduce for Max {
    type Accumulator = Option<Decimal>;
    const STATE: Schema = Schema::new("max", 1).compact();
    const READS: Parts = Parts::VALUE;

    fn add(&self, greatest: &mut Option<Decimal>, record: Record<'_>) -> Result<()> {
        self.merge(greatest, Some(record.number()?))
    }

    fn merge(&self, greatest: &mut Option<Decimal>, other: Option<Decimal>) -> Result<()> {
        *greatest = other.max(*greatest);
        Ok(())
    }

    fn finish(&self, _: Option<&[u8]>, greatest: Option<Decimal>) -> Result<impl Cell> {
        Ok(greatest)
    }
}

export_reduce!(Max);

#[test]
fn compares_as_numbers() -> Result<()> {
    let max = weir_sdk::testing::Driver::<Max>::new(json!({}))?;
    assert_eq!(max.reduce(["9", "10", "9.5"])?.as_deref(), Some("10"));
    assert_eq!(max.reduce(["-2", "-1.5"])?.as_deref(), Some("-1.5"));
    Ok(())
}
