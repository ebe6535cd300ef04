//! The next state version of `tally`, which shows how much of a total came through its migration.

use weir_sdk::prelude::*;

#[derive(Deserialize)]
struct Tally {
    #[serde(default)]
    refuse: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Total {
    old: u64,
    new: u64,
}

impl Reduce for Tally {
    type Accumulator = Total;
    const STATE: Schema = Schema::new("tally", 2).migrates_from(1);

    fn add(&self, total: &mut Total, record: Record<'_>) -> Result<()> {
        self.merge(total, Total { old: 0, new: record.json()? })
    }

    fn merge(&self, total: &mut Total, other: Total) -> Result<()> {
        *total = Total { old: total.old + other.old, new: total.new + other.new };
        Ok(())
    }

    fn finish(&self, _: Option<&[u8]>, total: Total) -> Result<impl Cell> {
        Ok(format!("{} old+{} new", total.old, total.new))
    }

    fn migrate(&self, old: OldState<'_>) -> Result<Total> {
        if self.refuse {
            bail!("told to refuse");
        }
        Ok(Total { old: old.json()?, new: 0 })
    }
}

export_reduce!(Tally);
