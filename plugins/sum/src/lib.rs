//! Adds up each key's values, exactly. A total must fit in 64 bits.

use weir_sdk::prelude::*;

#[derive(Deserialize)]
struct Sum;

impl Reduce for Sum {
    type Accumulator = Decimal;
    const STATE: Schema = Schema::new("sum", 1).compact();
    const READS: Parts = Parts::VALUE;
    const SUBTRACTS: bool = true;

    fn add(&self, sum: &mut Decimal, record: Record<'_>) -> Result<()> {
        *sum = sum.plus(record.number()?)?.within_64_bits()?;
        Ok(())
    }

    // A window's total may pass the limit and come back, so only `finish` holds it to that.
    fn merge(&self, sum: &mut Decimal, other: Decimal) -> Result<()> {
        *sum = sum.plus(other)?;
        Ok(())
    }

    fn subtract(&self, sum: &mut Decimal, leaving: Decimal) -> Result<()> {
        *sum = sum.minus(leaving)?;
        Ok(())
    }

    fn finish(&self, _: Option<&[u8]>, sum: Decimal) -> Result<impl Cell> {
        sum.within_64_bits()
    }
}

export_reduce!(Sum);

#[test]
fn a_total_is_exact_or_an_error() -> Result<()> {
    let sum = weir_sdk::testing::Driver::<Sum>::new(json!({}))?;
    assert_eq!(sum.reduce(["0.1", "0.2", "-3"])?.as_deref(), Some("-2.7"));
    assert_eq!(sum.reduce([""; 0])?, None);
    assert_eq!(sum.reduce(["1", "x"]), Err(Error::new("\"x\" is not a number")));
    assert_eq!(
        sum.reduce(["9223372036854775807", "1"]),
        Err(Error::new("the sum 9223372036854775808 overflows 64 bits"))
    );
    Ok(())
}
