//! Counts each key's records.

use weir_sdk::prelude::*;

#[derive(Deserialize)]
struct Count;

impl Reduce for Count {
    type Accumulator = u64;
    const STATE: Schema = Schema::new("count", 1).compact();
    const READS: Parts = Parts::NONE;
    const SUBTRACTS: bool = true;
    const EMITS_WHEN_EMPTY: bool = true;

    fn add(&self, count: &mut u64, _: Record<'_>) -> Result<()> {
        *count += 1;
        Ok(())
    }

    fn merge(&self, count: &mut u64, other: u64) -> Result<()> {
        *count += other;
        Ok(())
    }

    fn subtract(&self, count: &mut u64, leaving: u64) -> Result<()> {
        *count -= leaving;
        Ok(())
    }

    fn finish(&self, _: Option<&[u8]>, count: u64) -> Result<impl Cell> {
        Ok(count)
    }
}

export_reduce!(Count);

#[test]
fn counts_even_nothing() -> Result<()> {
    let count = weir_sdk::testing::Driver::<Count>::new(json!({}))?;
    assert_eq!(count.reduce(["a", "", "c"])?.as_deref(), Some("3"));
    assert_eq!(count.reduce([""; 0])?.as_deref(), Some("0"));
    Ok(())
}
