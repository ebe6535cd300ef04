//! Records as tests write them to Kafka and find them in Weir's output.

use std::fmt;

/// A Kafka record. Text converts to a bare value, and a pair of texts to a key and a value.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Record {
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<(String, Option<Vec<u8>>)>,
    /// When producing, `None` stands for now.
    pub timestamp: Option<i64>,
    /// When producing, `None` goes by the key, or in turn if there is no key.
    pub partition: Option<i32>,
    pub offset: i64,
}

impl Record {
    pub fn on(self, partition: i32) -> Self {
        Self { partition: Some(partition), ..self }
    }

    pub fn at(self, timestamp: i64) -> Self {
        Self { timestamp: Some(timestamp), ..self }
    }

    /// The key as text; empty if it is null.
    pub fn key(&self) -> String {
        text(&self.key)
    }

    /// The value as text; empty if it is null.
    pub fn value(&self) -> String {
        text(&self.value)
    }

    pub fn header(&self, name: &str) -> Option<String> {
        self.headers.iter().rfind(|header| header.0 == name).map(|header| text(&header.1))
    }

    /// A header that must be there and hold a number, such as `weir.batch.time`.
    #[track_caller]
    pub fn number_header(&self, name: &str) -> i64 {
        let number = self.header(name).and_then(|text| text.parse().ok());
        number.unwrap_or_else(|| panic!("no number in the header {name} of {self:?}"))
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |cell: &Option<Vec<u8>>| match cell {
            Some(bytes) => format!("\"{:.200}\"", bytes.escape_ascii().to_string()),
            None => "null".into(),
        };
        write!(out, "({}, {}", shown(&self.key), shown(&self.value))?;
        self.headers.iter().try_for_each(|(name, value)| write!(out, ", {name}: {}", shown(value)))?;
        self.timestamp.iter().try_for_each(|timestamp| write!(out, ", at {timestamp}"))?;
        self.partition.iter().try_for_each(|partition| write!(out, ", [{partition}] offset {}", self.offset))?;
        write!(out, ")")
    }
}

fn text(cell: &Option<Vec<u8>>) -> String {
    String::from_utf8_lossy(cell.as_deref().unwrap_or_default()).into()
}

impl From<&str> for Record {
    fn from(value: &str) -> Self {
        value.to_owned().into()
    }
}

impl From<String> for Record {
    fn from(value: String) -> Self {
        Self { value: Some(value.into()), ..Self::default() }
    }
}

impl<K: Into<Vec<u8>>, V: Into<Vec<u8>>> From<(K, V)> for Record {
    fn from((key, value): (K, V)) -> Self {
        Self { key: Some(key.into()), value: Some(value.into()), ..Self::default() }
    }
}

/// One line of `console: {format: jsonl}`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Printed {
    pub time: i64,
    pub key: Option<String>,
    pub value: Option<String>,
}

/// Ignores a last line that is still being written.
pub(crate) fn printed(stdout: &str) -> Vec<Printed> {
    let parse = |line: &str| {
        let json: serde_json::Value = serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
        let cell = |name: &str| json[name].as_str().map(String::from);
        Printed { time: json["time"].as_i64().expect("a batch time"), key: cell("key"), value: cell("value") }
    };
    stdout.split_inclusive('\n').filter(|line| line.ends_with('\n')).map(parse).collect()
}
