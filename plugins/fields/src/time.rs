//! Reads a timestamp: a number since the Unix epoch, or RFC 3339.

use weir_sdk::prelude::*;

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Unit {
    S,
    #[default]
    Ms,
    Us,
    Ns,
}

/// Gives milliseconds since the Unix epoch.
pub fn parse(text: &[u8], unit: Unit) -> Result<i64> {
    let text = String::from_utf8_lossy(text.trim_ascii());
    let whole = |text: &str| Decimal::parse(text.as_bytes()).ok().map(Decimal::floor);
    let number = match unit {
        Unit::S => whole(&format!("{text}e3")).or_else(|| Some(whole(&text)? * 1000)),
        Unit::Ms => whole(&text),
        Unit::Us => whole(&text).map(|micros| micros / 1000),
        Unit::Ns => whole(&text).map(|nanos| nanos / 1_000_000),
    };
    let millis = number.or_else(|| Some(chrono::DateTime::parse_from_rfc3339(&text).ok()?.timestamp_millis().into()));
    let problem = || {
        Error::new(format!(
            "{:?} is not a timestamp; expected a number since the epoch, or RFC 3339 as in 2024-05-01T12:00:00Z",
            &text[..text.floor_char_boundary(60)]
        ))
    };
    millis.and_then(|millis| i64::try_from(millis).ok()).filter(|&millis| millis != i64::MIN).ok_or_else(problem)
}
