//! Offsets in one file, local or in HDFS, which is replaced atomically.
//!
//! Instances take turns through a lock file. Its holder may have died, so a lock that stands
//! unchanged for a while is broken; at worst a holder that was only slow then sets the file back.

use std::fmt::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Connected, Offsets, Topics, number};
use crate::fault::{Fault, Result, quoted};
use crate::source::kafka::subscription::is_topic_name;
use crate::volume::Location;

const ABANDONED_AFTER: Duration = Duration::from_secs(3);

/// Offsets in one file: lines of `topic,partition,offset`, or Spark's JSON, `{"topic":{"0":23}}`.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FileStore {
    /// A path relative to this file, or `webhdfs://USER@HOST:9870/PATH`.
    path: StorePath,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
struct StorePath(String);

impl TryFrom<String> for StorePath {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Location::parse(&text, Path::new(".")).map(|_| Self(text))
    }
}

pub struct OffsetFile(Location);

impl FileStore {
    pub fn connect(&self, base: &Path) -> Result<OffsetFile> {
        Location::parse(&self.path.0, base).map(OffsetFile).map_err(Fault::reconfigure)
    }
}

/// How a file was written, and so is written again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Layout {
    Json,
    /// With this between the fields.
    Lines(char),
}

fn parse(content: &[u8]) -> Result<(Layout, Topics)> {
    let (text, ..) = encoding_rs::UTF_8.decode(content);
    let mut topics = Topics::new();
    let mut add = |topic: &str, partition: &str, offset: &str| {
        // It would pass for another topic's offset, and this topic would start from nothing.
        if !is_topic_name(topic) {
            return Err(
                Fault::stop(format!("{} cannot be a topic's name", quoted(Some(topic.as_bytes())))).help("correct it")
            );
        }
        let partition = number(partition.as_bytes(), format_args!("a partition of `{topic}`"))?;
        let offset = number(offset.as_bytes(), format_args!("the offset of {topic}[{partition}]"))?;
        topics.entry(topic.to_owned()).or_default().insert(partition, offset);
        Ok::<_, Fault>(())
    };
    if text.trim_start().starts_with('{') {
        type Map<T> = std::collections::BTreeMap<String, T>;
        let all: Map<Map<serde_json::Value>> = serde_json::from_str(&text)
            .map_err(|error| Fault::stop(error.to_string()).help(r#"write offsets as `{"topic":{"0":23,"1":7}}`"#))?;
        for (topic, offsets) in &all {
            offsets
                .iter()
                .try_for_each(|(partition, offset)| add(topic, partition, offset.to_string().trim_matches('"')))?;
        }
        return Ok((Layout::Json, topics));
    }
    let mut separator = ',';
    for (line, index) in
        text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
    {
        separator = [',', ':', '\t'].into_iter().find(|&separator| line.contains(separator)).unwrap_or(' ');
        match line
            .split(separator)
            .map(str::trim)
            .filter(|field| separator != ' ' || !field.is_empty())
            .collect::<Vec<_>>()[..]
        {
            // Four fields are a batch's range: the next offset is its end.
            [topic, partition, offset] | [topic, partition, _, offset] => add(topic, partition, offset),
            _ => Err(Fault::stop(format!("{} is not an offset", quoted(Some(line.as_bytes()))))
                .help("write each as `topic,partition,offset`")),
        }
        .map_err(|fault| fault.within(format_args!("line {index}")))?;
    }
    Ok((Layout::Lines(separator), topics))
}

fn print(layout: Layout, topics: &Topics) -> String {
    let Layout::Lines(gap) = layout else { return format!("{}\n", serde_json::json!(topics)) };
    let mut text = String::new();
    for (topic, offsets) in topics {
        for (partition, offset) in offsets {
            let _ = writeln!(text, "{topic}{gap}{partition}{gap}{offset}");
        }
    }
    text
}

impl OffsetFile {
    fn read(&self) -> Result<(Layout, Topics)> {
        parse(&self.0.read()?.unwrap_or_default()).map_err(|fault| fault.within(&self.0))
    }

    fn lock(&self) -> Result<Location> {
        let lock = self.0.beside(&format!(".{}.lock", self.0.name()));
        let began = Instant::now();
        let mut seen = (None, began);
        while !lock.create_new(b"")? {
            match lock.modified()? {
                modified if modified != seen.0 => seen = (modified, Instant::now()),
                _ if seen.1.elapsed() >= ABANDONED_AFTER => {
                    lock.remove()?;
                    continue;
                }
                _ => {}
            }
            if began.elapsed() >= 2 * ABANDONED_AFTER {
                return Err(Fault::retry(format!("other writers keep holding {lock}")));
            }
            std::thread::sleep(Duration::from_millis(fastrand::u64(5..25)));
        }
        Ok(lock)
    }
}

impl Connected for OffsetFile {
    fn load(&mut self, topic: &str, _: i32) -> Result<Offsets> {
        Ok(self.read()?.1.remove(topic).unwrap_or_default())
    }

    fn save(&mut self, topics: &Topics) -> Result<()> {
        let lock = self.lock()?;
        let saved = self.read().and_then(|(layout, mut all)| {
            topics.iter().for_each(|(topic, offsets)| all.entry(topic.clone()).or_default().extend(offsets));
            self.0.replace(print(layout, &all).as_bytes())
        });
        saved.and(lock.remove())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(content: &[u8]) -> Result<String, String> {
        parse(content).map(|(layout, topics)| print(layout, &topics)).map_err(|fault| fault.message)
    }

    #[test]
    fn a_file_keeps_its_layout() {
        assert_eq!(rewritten(b"\xef\xbb\xbf# old\r\nt, 1, 7\r\n\r\nt,0,3,5").unwrap(), "t,0,5\nt,1,7\n");
        assert_eq!(rewritten(b"t:0:5\n").unwrap(), "t:0:5\n");
        assert_eq!(rewritten(b"t  0 5\n").unwrap(), "t 0 5\n");
        assert_eq!(rewritten(b"\xff\xfet\0,\x000\0,\x005\0").unwrap(), "t,0,5\n");
        assert_eq!(rewritten(br#" {"t": {"0": 5, "1": "7"}}"#).unwrap(), "{\"t\":{\"0\":5,\"1\":7}}\n");
    }

    #[test]
    fn damage_is_named() {
        assert_eq!(
            rewritten(b"t,0,5\nt,1,").unwrap_err(),
            "line 2: the offset of t[1] is \"\", which is not a number from 0"
        );
        assert_eq!(rewritten(b"0:5").unwrap_err(), "line 1: \"0:5\" is not an offset");
        assert!(rewritten(b"\"t\",0,5").unwrap_err().contains("cannot be a topic's name"));
        assert!(rewritten(br#"{"t":{"0":-2}}"#).unwrap_err().contains("t[0] is \"-2\""));
    }
}
