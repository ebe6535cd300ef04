//! Keeps the records whose value contains a text, or matches a regular expression.

use memchr::memmem::Finder;
use regex::bytes::Regex;
use weir_sdk::prelude::*;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    /// A number stands for its digits, since YAML users rarely quote one.
    contains: Option<Value>,
    matches: Option<Value>,
}

#[derive(Deserialize)]
#[serde(try_from = "Config")]
enum Filter {
    Contains(Box<Finder<'static>>),
    Matches(Regex),
}

impl TryFrom<Config> for Filter {
    type Error = String;

    fn try_from(config: Config) -> Result<Self, String> {
        let text = |value: Value| match value {
            Value::String(text) => Ok(text),
            Value::Array(_) | Value::Object(_) => Err("expected text; put quotes around it".to_owned()),
            scalar => Ok(scalar.to_string()),
        };
        match (config.contains, config.matches) {
            (Some(needle), None) => Ok(Self::Contains(Box::new(Finder::new(&text(needle)?).into_owned()))),
            (None, Some(pattern)) => Regex::new(&text(pattern)?)
                .map(Self::Matches)
                .map_err(|error| format!("`matches` is not a regular expression: {error}")),
            _ => Err("give either `contains: TEXT` or `matches: PATTERN`".to_owned()),
        }
    }
}

impl Transform for Filter {
    const READS: Parts = Parts::VALUE;

    fn transform(&self, record: Record<'_>, out: &mut Output) -> Result<()> {
        let passes = |value| match self {
            Self::Contains(finder) => finder.find(value).is_some(),
            Self::Matches(pattern) => pattern.is_match(value),
        };
        if record.value().is_some_and(passes) {
            out.keep();
        }
        Ok(())
    }
}

export_transform!(Filter);

#[test]
fn keeps_whole_records() -> Result<()> {
    let filter =
        |config| weir_sdk::testing::Driver::<Filter>::new(config)?.transform([("k", "error 404"), ("l", "ok 200")]);
    assert_eq!(filter(json!({"contains": 404}))?, [("k", "error 404")]);
    assert_eq!(filter(json!({"matches": r"^ok \d+$"}))?, [("l", "ok 200")]);
    assert!(filter(json!({"matches": "("})).is_err() && filter(json!({})).is_err());
    Ok(())
}
