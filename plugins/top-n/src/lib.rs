//! Emits the `n` records with the greatest values, greatest first; ties go by the keys' bytes.

use std::cmp::Reverse;
use std::num::NonZeroUsize;

use weir_sdk::prelude::*;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TopN {
    n: NonZeroUsize,
}

impl Gather for TopN {
    const READS: Parts = Parts::KEY.and(Parts::VALUE);

    fn gather(&self, records: Records<'_>, out: &mut Output) -> Result<()> {
        // The heap's top is the weakest of the best so far.
        let mut best = std::collections::BinaryHeap::new();
        for record in records {
            match record.number().map(|number| (Reverse(number), record.key(), record.value())) {
                Ok(rank) if best.len() < self.n.get() => best.push(rank),
                Ok(rank) => best
                    .peek_mut()
                    .filter(|weakest| rank < **weakest)
                    .into_iter()
                    .for_each(|mut weakest| *weakest = rank),
                Err(error) => out.reject(record, error),
            }
        }
        for (_, key, value) in best.into_sorted_vec() {
            out.emit(key, value);
        }
        Ok(())
    }
}

export_gather!(TopN);

#[test]
fn greatest_first_and_ties_by_key() -> Result<()> {
    let top = weir_sdk::testing::Driver::<TopN>::new(json!({"n": 3}))?;
    assert_eq!(
        top.gather([("d", "9"), ("c", "9"), ("a", "2"), ("e", "10"), ("b", "9")])?,
        [("e", "10"), ("b", "9"), ("c", "9")]
    );
    Ok(())
}
