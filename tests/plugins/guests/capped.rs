//! Counts records without reading them, and fails once an accumulator has reached a cap.

use weir_sdk::prelude::*;

#[derive(Deserialize)]
struct Capped {
    cap: u64,
    panics: bool,
}

impl Reduce for Capped {
    type Accumulator = u64;
    const STATE: Schema = Schema::new("capped", 1);
    const READS: Parts = Parts::NONE;

    fn add(&self, count: &mut u64, _: Record<'_>) -> Result<()> {
        if *count == self.cap {
            assert!(!self.panics, "over the cap");
            bail!("over the cap");
        }
        *count += 1;
        Ok(())
    }

    fn merge(&self, count: &mut u64, other: u64) -> Result<()> {
        *count += other;
        Ok(())
    }

    fn finish(&self, _: Option<&[u8]>, count: u64) -> Result<impl Cell> {
        Ok(count)
    }
}

export_reduce!(Capped);
