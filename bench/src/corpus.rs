//! The King James text, repeated, in a topic; and Weir's running word count of it.

use std::collections::HashMap;

use weir_tests::{Kafka, Project, king_james, unique};

use crate::usage::{Usage, measure};

pub const PARTITIONS: usize = 4;
pub const WORD_COUNT: &str = "[transform: word-split, {reduce: count, running: changed}]";

/// Writes `job.yaml`, a pipeline from one topic to another, with Weir's defaults but for `top` and
/// `source`. Gives its project and its name, which is its group's too.
pub fn pipeline(kafka: &Kafka, [input, output]: [&str; 2], [top, source, steps]: [&str; 3]) -> (Project, String) {
    let (project, name) = (kafka.project(), unique("job"));
    let source = format!("[kafka: {{brokers: '${{KAFKA_BROKERS}}', topics: {input}, {source}}}]");
    let ends = format!("sources: {source}\nsinks: [kafka: {{topic: {output}}}]");
    project.write("job.yaml", format!("name: {name}\n{top}\nsteps: {steps}\n{ends}"));
    (project, name)
}

pub struct Corpus {
    pub topic: String,
    pub lines: usize,
    distinct: Vec<String>,
}

impl Corpus {
    /// Lines go to the partitions in turn.
    pub fn write(kafka: &Kafka, lines: usize) -> Self {
        let distinct: Vec<_> = king_james().lines().filter(|line| !line.trim().is_empty()).map(String::from).collect();
        let topic = kafka.topic("lines", PARTITIONS as i32);
        kafka.produce(&topic, distinct.iter().map(String::as_str).cycle().take(lines));
        Self { topic, lines, distinct }
    }

    /// Of the lines from number `first` on.
    pub fn totals(&self, first: usize) -> HashMap<String, usize> {
        let (mut totals, period) = (HashMap::new(), self.distinct.len());
        for index in (first..self.lines).take(period) {
            let (words, repeats) =
                (self.distinct[index % period].split_ascii_whitespace(), (self.lines - index).div_ceil(period));
            words.for_each(|word| *totals.entry(word.into()).or_default() += repeats);
        }
        totals
    }

    pub fn bytes(&self) -> usize {
        self.distinct.iter().cycle().take(self.lines).map(String::len).sum()
    }

    /// Checks a topic of running totals.
    pub fn check(&self, kafka: &Kafka, topic: &str) {
        let mut totals = HashMap::new();
        kafka.scan(topic, |record| _ = totals.insert(record.key(), record.value().parse().unwrap()));
        assert!(totals == self.totals(0), "Weir's totals are wrong");
    }

    /// From the process's start to its exit.
    pub fn count_with_weir(&self, kafka: &Kafka) -> Usage {
        let out = kafka.topic("totals", PARTITIONS as i32);
        let (project, _) = pipeline(kafka, [&self.topic, &out], ["", "", WORD_COUNT]);
        let (usage, _finished) = measure(project.weir(&["run", "job.yaml", "--until-end"]));
        self.check(kafka, &out);
        usage
    }
}
