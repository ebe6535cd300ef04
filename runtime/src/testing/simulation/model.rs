//! Every kind of stateful step, as YAML and as a naive computation over all the records.

use std::collections::{BTreeMap, BTreeSet};

pub const INTERVAL: i64 = 1000;

/// A record that was read, with the batch that it was committed in.
#[derive(Clone, Debug)]
pub struct Input {
    pub partition: i32,
    pub key: String,
    pub value: i64,
    pub timestamp: i64,
    pub batch: i64,
}

/// Sorted `key=value` lines.
pub type Lines = Vec<String>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fold {
    Sum,
    Max,
    CountAll,
    Records,
    SelfJoin,
}

#[derive(Clone, Copy, Debug)]
pub enum Job {
    Window { fold: Fold, length: i64, slide: i64, top: bool },
    Event { fold: Fold, length: i64, slide: i64, lateness: i64, top: bool },
    Session { fold: Fold, gap: i64, lateness: i64 },
    Running { all: bool },
    Update { ttl: i64 },
}

impl Fold {
    fn yaml(self) -> &'static str {
        match self {
            Self::Sum => "reduce: sum,",
            Self::Max => "reduce: max,",
            Self::CountAll => "reduce: count, by: none,",
            Self::Records => "",
            Self::SelfJoin => "cogroup: join, from: [pairs, pairs],",
        }
    }

    fn apply(self, records: &[&Input]) -> Vec<(String, String)> {
        let keys: BTreeSet<_> = records.iter().map(|record| &record.key).collect();
        let values = |key: &String| {
            records.iter().filter(|record| record.key == *key).map(|record| record.value).collect::<Vec<_>>()
        };
        let of_key = |key: &String| -> Vec<String> {
            match self {
                Self::Sum => vec![values(key).iter().sum::<i64>().to_string()],
                Self::Max => vec![values(key).iter().max().unwrap().to_string()],
                Self::SelfJoin => values(key)
                    .iter()
                    .flat_map(|a| values(key).into_iter().map(move |b| format!("[\"{a}\",\"{b}\"]")))
                    .collect(),
                Self::Records | Self::CountAll => values(key).iter().map(i64::to_string).collect(),
            }
        };
        match self {
            Self::CountAll => vec![(String::new(), records.len().to_string())],
            _ => keys.into_iter().flat_map(|key| of_key(key).into_iter().map(|value| (key.clone(), value))).collect(),
        }
    }
}

fn lines(mut pairs: Vec<(String, String)>, top: bool) -> Lines {
    if top {
        pairs.sort_by_key(|(key, value)| (-value.parse::<i64>().unwrap(), key.clone()));
        pairs.truncate(2);
    }
    let mut lines: Lines = pairs.into_iter().map(|(key, value)| format!("{key}={value}")).collect();
    lines.sort();
    lines
}

impl Job {
    pub fn random(rng: &mut fastrand::Rng) -> Self {
        let fold =
            [Fold::Sum, Fold::Sum, Fold::Max, Fold::Max, Fold::CountAll, Fold::Records, Fold::SelfJoin][rng.usize(..7)];
        let top = fold != Fold::SelfJoin && rng.bool();
        let (length, slide, lateness) = (rng.i64(1..7), rng.i64(1..4), rng.i64(0..3) * 10);
        match rng.u8(..10) {
            0..3 => Self::Window { fold, length: length * INTERVAL, slide: slide * INTERVAL, top },
            3..6 => Self::Event { fold, length: length * 7, slide: slide * 5, lateness, top },
            6 => Self::Session { fold, gap: length * 3, lateness },
            7 | 8 => Self::Running { all: rng.bool() },
            _ => Self::Update { ttl: length * INTERVAL },
        }
    }

    pub fn is_in_event_time(self) -> bool {
        matches!(self, Self::Event { .. } | Self::Session { .. })
    }

    /// The steps after `pairs`. Late records go to the sink `late`.
    pub fn yaml(self) -> String {
        let event =
            |lateness| format!("time: event, lateness: {lateness}ms, idle: 100d}}, on_error: {{dead_letter: late}}");
        let (step, top) = match self {
            Self::Window { fold, length, slide, top } => {
                (format!("{} window: {{length: {length}ms, slide: {slide}ms}}", fold.yaml()), top)
            }
            Self::Event { fold, length, slide, lateness, top } => {
                (format!("{} window: {{length: {length}ms, slide: {slide}ms, {}", fold.yaml(), event(lateness)), top)
            }
            Self::Session { fold, gap, lateness } => {
                (format!("{} window: {{gap: {gap}ms, {}", fold.yaml(), event(lateness)), false)
            }
            Self::Running { all } => (format!("reduce: sum, running: {}", if all { "all" } else { "changed" }), all),
            Self::Update { ttl } => (format!("update: running-total, ttl: {ttl}ms"), false),
        };
        format!("{{id: main, {step}}}{}", if top { ", {gather: top-n, config: {n: 2}}" } else { "" })
    }

    /// What the job must emit, by window end or batch time, and how many records are late.
    /// `emitted` are the times that the engine chose to emit for, even if nothing called for it.
    pub fn expect(self, inputs: &[Input], emitted: &BTreeSet<i64>) -> (BTreeMap<i64, Lines>, usize) {
        let select = |keep: &dyn Fn(usize, &Input) -> bool| {
            inputs
                .iter()
                .enumerate()
                .filter(|(index, input)| keep(*index, input))
                .map(|(_, input)| input)
                .collect::<Vec<_>>()
        };
        let ends = |time: i64, length: i64, slide: i64| (time..time + length).filter(move |end| end % slide == 0);
        let watermark = |index: usize, lateness: i64| {
            let earlier = inputs[..index].iter().filter(|earlier| earlier.partition == inputs[index].partition);
            earlier.map(|earlier| earlier.timestamp - lateness).max().unwrap_or(i64::MIN)
        };
        let batches = || inputs.iter().map(|input| input.batch).chain(emitted.iter().copied());
        let (mut expected, mut late) = (BTreeMap::<i64, Lines>::new(), 0);
        match self {
            Self::Window { fold, length, slide, top } => {
                let due = inputs
                    .iter()
                    .flat_map(|input| ends(input.batch / INTERVAL, length / INTERVAL, slide / INTERVAL))
                    .map(|end| end * INTERVAL);
                for end in due.chain(emitted.iter().copied()).collect::<BTreeSet<_>>() {
                    expected.insert(
                        end,
                        lines(fold.apply(&select(&|_, input| (end - length + 1..=end).contains(&input.batch))), top),
                    );
                }
            }
            Self::Event { fold, length, slide, lateness, top } => {
                let mut windows = BTreeMap::<i64, Vec<&Input>>::new();
                for (index, input) in inputs.iter().enumerate() {
                    let all = ends(input.timestamp + 1, length, slide);
                    late += usize::from(all.clone().next_back().is_some_and(|last| last <= watermark(index, lateness)));
                    all.filter(|&end| end > watermark(index, lateness))
                        .for_each(|end| windows.entry(end).or_default().push(input));
                }
                expected.extend(windows.into_iter().map(|(end, records)| (end, lines(fold.apply(&records), top))));
            }
            Self::Session { fold, gap, lateness } => {
                let mut on_time = select(&|index, input| input.timestamp >= watermark(index, lateness));
                late = inputs.len() - on_time.len();
                let key = |input: &Input| if fold == Fold::CountAll { String::new() } else { input.key.clone() };
                on_time.sort_by_key(|input| (key(input), input.timestamp));
                for session in on_time.chunk_by(|a, b| key(a) == key(b) && b.timestamp < a.timestamp + gap) {
                    let own = lines(fold.apply(session), false)
                        .into_iter()
                        .map(|line| format!("{line} from {}", session[0].timestamp));
                    expected.entry(session[session.len() - 1].timestamp + gap).or_default().extend(own);
                }
                expected.values_mut().for_each(|lines| lines.sort());
            }
            Self::Running { all } => {
                for time in batches() {
                    let is_shown =
                        |key: &String| all || inputs.iter().any(|input| input.batch == time && input.key == *key);
                    expected.insert(
                        time,
                        lines(Fold::Sum.apply(&select(&|_, input| input.batch <= time && is_shown(&input.key))), all),
                    );
                }
            }
            Self::Update { ttl } => {
                let mut totals = BTreeMap::<String, (i64, i64)>::new();
                for time in batches().collect::<BTreeSet<_>>() {
                    totals.retain(|_, (touched, _)| *touched + ttl >= time);
                    let add = |(key, sum): (String, String)| {
                        let total = totals.get(&key).map_or(0, |(_, total)| *total) + sum.parse::<i64>().unwrap();
                        totals.insert(key.clone(), (time, total));
                        (key, total.to_string())
                    };
                    expected.insert(
                        time,
                        lines(
                            Fold::Sum.apply(&select(&|_, input| input.batch == time)).into_iter().map(add).collect(),
                            false,
                        ),
                    );
                }
            }
        }
        // A join's two sides both see each late record.
        let sides =
            if matches!(self, Self::Event { fold: Fold::SelfJoin, .. } | Self::Session { fold: Fold::SelfJoin, .. }) {
                2
            } else {
                1
            };
        (expected, late * sides)
    }
}
