//! What the audited pipeline must emit, worked out the naive way.
//!
//! A crash may move a record to a later batch, so the model takes each record's batch time from its
//! committed copy. Given those, every total and every window has exactly one right value.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Debug;

use weir_tests::Record;

use super::INTERVAL;

pub const WINDOW: Window = Window { length: 1500, slide: 500 };

/// Output by window end, each window's records in their order.
pub type Windows = BTreeMap<i64, Vec<(String, String)>>;

#[derive(Clone, Copy)]
pub struct Window {
    pub length: i64,
    pub slide: i64,
}

impl Window {
    /// The ends of the windows that hold a batch: those with the batch in (end - length, end].
    pub fn ends(self, batch_time: i64) -> Vec<i64> {
        let first = (batch_time + self.slide - 1) / self.slide * self.slide;
        (first..batch_time + self.length).step_by(self.slide as usize).collect()
    }

    /// The ends of the windows that hold an event: those with the event in [end - length, end).
    pub fn event_ends(self, timestamp: i64) -> Vec<i64> {
        self.ends(timestamp + 1)
    }
}

pub fn batch_time(copy: &Record) -> i64 {
    copy.number_header("weir.batch.time")
}

pub fn window_end(record: &Record) -> i64 {
    record.number_header("weir.window.end")
}

pub fn by_window(output: &[Record]) -> Windows {
    let mut windows = Windows::new();
    output
        .iter()
        .for_each(|record| windows.entry(window_end(record)).or_default().push((record.key(), record.value())));
    windows
}

/// The `n` most frequent keys of each window, from pairs of a window's end and a key.
pub fn top(n: usize, entries: impl IntoIterator<Item = (i64, String)>) -> Windows {
    let mut counts: BTreeMap<i64, BTreeMap<String, i64>> = BTreeMap::new();
    entries.into_iter().for_each(|(end, key)| *counts.entry(end).or_default().entry(key).or_default() += 1);
    let rank = |counts: BTreeMap<String, i64>| {
        let mut counts = Vec::from_iter(counts);
        counts.sort_by_key(|&(_, count)| -count);
        counts.into_iter().take(n).map(|(key, count)| (key, count.to_string())).collect()
    };
    counts.into_iter().map(|(end, counts)| (end, rank(counts))).collect()
}

pub fn check(input: &[Record], copies: &[Record], totals: &[Record], tops: &[Record]) -> Result<(), String> {
    check_copy(input, copies)?;
    if let Some(copy) = copies.iter().find(|copy| batch_time(copy) % INTERVAL != 0) {
        return Err(format!("the batch time {} is no multiple of the interval", batch_time(copy)));
    }
    check_totals(copies, totals)?;
    check_tops(copies, tops)
}

/// Each record is copied once, in its partition's order, and its batch time is no earlier than the one before.
pub fn check_copy(input: &[Record], copies: &[Record]) -> Result<(), String> {
    if input.is_empty() {
        return Err("there was no input".into());
    }
    let origins: HashMap<_, _> = input.iter().map(|record| (&record.value, record)).collect();
    let place = |record: &Record| format!("partition {} offset {}", record.partition.unwrap(), record.offset);
    let mut times = HashMap::new();
    let mut last_copied = HashMap::new();
    for copy in copies {
        let origin = origins.get(&copy.value).filter(|origin| origin.key == copy.key);
        let origin = origin.ok_or_else(|| format!("the output holds a record that the input lacks: {copy:?}"))?;
        if times.insert(&copy.value, batch_time(copy)).is_some() {
            return Err(format!("{} is doubled", place(origin)));
        }
        if last_copied.insert((origin.partition, copy.partition), origin.offset) > Some(origin.offset) {
            return Err(format!("{} is out of order", place(origin)));
        }
    }
    let mut last_time = HashMap::new();
    for record in input {
        let &time = times.get(&record.value).ok_or_else(|| format!("{} is lost", place(record)))?;
        if last_time.insert(record.partition, time) > Some(time) {
            return Err(format!("batch time goes back, to {time}, at {}", place(record)));
        }
    }
    Ok(())
}

/// For each batch that holds a key there is one total, of all its records up to that batch.
fn check_totals(copies: &[Record], totals: &[Record]) -> Result<(), String> {
    let mut batches: BTreeMap<String, BTreeMap<i64, i64>> = BTreeMap::new();
    copies.iter().for_each(|copy| *batches.entry(copy.key()).or_default().entry(batch_time(copy)).or_default() += 1);
    let mut emitted: BTreeMap<String, Vec<(i64, String)>> = BTreeMap::new();
    totals
        .iter()
        .for_each(|total| emitted.entry(total.key()).or_default().push((total.timestamp.unwrap(), total.value())));
    for key in batches.keys().chain(emitted.keys()).collect::<BTreeSet<_>>() {
        let running = batches.get(key).into_iter().flatten().scan(0, |total, (&time, count)| {
            *total += count;
            Some((time, total.to_string()))
        });
        let found = emitted.get(key).into_iter().flatten().cloned();
        compare(&format!("the (batch time, total) of {key}"), running, found)?;
    }
    Ok(())
}

/// Windows fire once and in order. Only those that end after the last record's batch may still be open.
fn check_tops(copies: &[Record], tops: &[Record]) -> Result<(), String> {
    if let Some(pair) = tops.windows(2).find(|pair| window_end(&pair[0]) > window_end(&pair[1])) {
        return Err(format!("the window {} fired after {}", window_end(&pair[1]), window_end(&pair[0])));
    }
    let entries = copies.iter().flat_map(|copy| WINDOW.ends(batch_time(copy)).into_iter().map(|end| (end, copy.key())));
    let closed = copies.iter().map(batch_time).chain(tops.iter().map(window_end)).max();
    let expected = top(3, entries).into_iter().filter(|&(end, _)| Some(end) <= closed);
    compare("the (window end, top three)", expected, by_window(tops))
}

/// Names the first difference, where `assert_eq` would print thousands of records.
pub fn compare<T: PartialEq + Debug>(
    what: &str,
    expected: impl IntoIterator<Item = T>,
    found: impl IntoIterator<Item = T>,
) -> Result<(), String> {
    let (mut expected, mut found) = (expected.into_iter(), found.into_iter());
    loop {
        match (expected.next(), found.next()) {
            (None, None) => return Ok(()),
            (expected, found) if expected != found => return Err(format!("{what} is {found:?}, not {expected:?}")),
            _ => {}
        }
    }
}

#[test]
fn every_kind_of_wrong_output_is_caught() {
    let stamped = |key, value, header: &str, time: i64| Record {
        headers: vec![(header.into(), Some(time.to_string().into()))],
        ..Record::from((key, value)).on(0)
    };
    let copy = |value, time| stamped("k", value, "weir.batch.time", time);
    let total = |value, time| Record::from(("k", value)).at(time);
    let window = |count, end| stamped("k", count, "weir.window.end", end);
    let input = [0, 1].map(|offset| Record { offset, ..Record::from(("k", offset.to_string())).on(0) });
    let copies = [copy("0", 250), copy("1", 1000)];
    let totals = [total("1", 250), total("2", 1000)];
    let tops = [window("1", 500), window("2", 1000)];
    assert_eq!(check(&input, &copies, &totals, &tops), Ok(()));

    let wrong = [
        (check(&input, &copies[..1], &totals, &tops), "lost"),
        (check(&input, &[copy("0", 250), copy("0", 250), copy("1", 1000)], &totals, &tops), "doubled"),
        (check(&input, &[copy("1", 1000), copy("0", 250)], &totals, &tops), "out of order"),
        (check(&input, &[copy("0", 1000), copy("1", 250)], &totals, &tops), "goes back"),
        (check(&input, &copies, &[total("1", 250), total("1", 1000)], &tops), "total"),
        (check(&input, &copies, &totals[..1], &tops), "total"),
        (check(&input, &copies, &totals, &tops[..1]), "top three"),
        (check(&input, &copies, &totals, &[window("1", 500), window("1", 500), window("2", 1000)]), "top three"),
        (check(&input, &copies, &totals, &[window("2", 1000), window("1", 500)]), "fired after"),
    ];
    for (verdict, reason) in wrong {
        assert!(verdict.as_ref().is_err_and(|found| found.contains(reason)), "{verdict:?} should say {reason}");
    }
}
