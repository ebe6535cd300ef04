//! Adds up values, and puts its version before the total.

mod orders;

use weir_sdk::prelude::*;

#[derive(Deserialize)]
struct Tally;

impl Reduce for Tally {
    type Accumulator = u64;
    const STATE: Schema = Schema::new("tally", 1);

    fn add(&self, total: &mut u64, record: Record<'_>) -> Result<()> {
        // Added first, so that a failure has something to take back.
        *total += 100;
        *total += orders::obey(record)?.parse::<u64>()?;
        *total -= 100;
        Ok(())
    }

    fn merge(&self, total: &mut u64, other: u64) -> Result<()> {
        *total += other;
        Ok(())
    }

    fn finish(&self, _: Option<&[u8]>, total: u64) -> Result<impl Cell> {
        Ok(format!("{}:{total}", orders::version()))
    }
}

export_reduce!(Tally);
