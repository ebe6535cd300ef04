//! Tables for people, and JSON for scripts.

use super::process::say;
use crate::telemetry::terminal::harmless;

/// One line of JSON. Control characters that JSON allows raw are escaped too, for terminals.
pub fn print_json(value: &impl serde::Serialize) -> bool {
    let json = serde_json::to_string(value).unwrap_or_default();
    say(json.chars().fold(String::new(), |mut safe, c| {
        if c.is_control() {
            safe.push_str(&format!("\\u{:04x}", u32::from(c)))
        } else {
            safe.push(c)
        }
        safe
    }))
}

/// Text that stays on its line and in its column.
pub fn cell(text: &str) -> String {
    harmless(text).replace('\n', "\\n").replace('\t', "\\t")
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

/// A heading that starts with `>` is over a column of numbers, set to the right.
pub fn print_table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let head = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let lines: Vec<_> = [head].into_iter().chain(rows).map(|row| row.map(|text| cell(&text))).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0).min(60));
    for line in lines {
        let pad = |((text, width), heading): ((&String, usize), &str)| {
            if heading.starts_with('>') { format!("{text:>width$}") } else { format!("{text:width$}") }
        };
        say(line.iter().zip(widths).zip(headings).map(pad).collect::<Vec<_>>().join("  ").trim_end());
    }
}
