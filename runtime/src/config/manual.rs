//! `docs/configuration.md`, written from the schema, and so from the options' own doc comments.

use std::fmt::Write;

use serde_json::Value;

use super::schema::{strict, types};

const INTRODUCTION: &str = include_str!("manual.md");

fn description(schema: &Value) -> String {
    schema["description"]
        .as_str()
        .unwrap_or_default()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
        .replace('|', "\\|")
}

/// The forms that a value can take, null aside.
fn forms(schema: &Value) -> Vec<&Value> {
    match schema["anyOf"].as_array().or(schema["oneOf"].as_array()).filter(|_| schema.get("properties").is_none()) {
        Some(choices) => choices.iter().flat_map(forms).collect(),
        None if types(schema) == ["null"] => Vec::new(),
        None => vec![schema],
    }
}

/// For one choice of several: the word, or the mapping with one key, that selects it.
fn choice(form: &Value) -> Option<String> {
    let words =
        form["enum"].as_array().map(|words| words.iter().filter_map(Value::as_str).collect::<Vec<_>>().join("`, `"));
    let is_keyed = form["properties"].as_object().is_some_and(|keys| keys.len() == 1);
    let keyed = || Some(format!("{{{}: …}}", form["required"][0].as_str().filter(|_| is_keyed)?));
    Some(format!("`{}`", form["const"].as_str().map(str::to_owned).or(words).or_else(keyed)?))
}

fn kind(form: &Value) -> String {
    let name = |name: &str| match name {
        "array" => Some("list"),
        "object" => Some("mapping"),
        "string" => Some("text"),
        "integer" | "number" => Some("number"),
        "boolean" => Some("`true` or `false`"),
        _ => None,
    };
    let names = types(form).into_iter().filter_map(name).collect::<Vec<_>>().join(" or ");
    choice(form).unwrap_or(if names.is_empty() { "any".to_owned() } else { names })
}

/// A row for each key of a mapping, and for those of the mappings inside it.
fn rows(out: &mut String, prefix: &str, schema: &Value, skip: &[&str]) {
    for (key, option) in
        schema["properties"].as_object().into_iter().flatten().filter(|(key, _)| !skip.contains(&key.as_str()))
    {
        let forms = forms(option);
        let is_required = choice(schema).is_none()
            && schema["required"].as_array().is_some_and(|required| required.iter().any(|name| name == key));
        let explained = forms
            .iter()
            .filter(|form| forms.len() > 1 && !description(form).is_empty())
            .filter_map(|form| Some(format!(" {}: {}", choice(form)?, description(form))));
        let text = format!(
            "{}{}{}",
            if is_required { "Required. " } else { "" },
            description(option),
            explained.collect::<String>()
        );
        if !text.is_empty() || forms.iter().all(|form| form.get("properties").is_none()) {
            let _ = writeln!(
                out,
                "| `{prefix}{key}` | {} | {} |",
                forms.iter().map(|form| kind(form)).collect::<Vec<_>>().join(", "),
                text.trim()
            );
        }
        for form in forms {
            // A choice that holds a plain value is told in full above.
            let is_told = choice(form).is_some()
                && form["properties"]
                    .as_object()
                    .is_none_or(|keys| keys.values().all(|inner| inner.get("properties").is_none()));
            if !is_told {
                rows(out, &format!("{prefix}{key}."), form, &[]);
            }
        }
    }
}

fn section(out: &mut String, heading: &str, schema: &Value, skip: &[&str]) {
    let _ = write!(out, "\n{heading}\n");
    let mut table = String::new();
    rows(&mut table, "", schema, skip);
    for part in [
        description(schema),
        if table.is_empty() {
            table
        } else {
            format!("| Key | Value | Meaning |\n|---|---|---|\n{}", table.trim_end())
        },
    ] {
        if !part.is_empty() {
            let _ = write!(out, "\n{part}\n");
        }
    }
}

pub fn manual() -> String {
    let (root, mut out) = (strict(), INTRODUCTION.to_owned());
    let entry = |list: &str| &root["properties"][list]["items"];
    let sources: Vec<_> = crate::source::REGISTRY.iter().map(|connector| connector.key).collect();
    let sinks: Vec<_> = crate::sink::REGISTRY.iter().map(|connector| connector.key).collect();
    section(&mut out, "## The pipeline", &root, &[]);
    section(&mut out, "## Steps", entry("steps"), &[]);
    for (title, list, keys) in [("Sources", "sources", sources), ("Sinks", "sinks", sinks)] {
        section(&mut out, &format!("## {title}"), entry(list), &keys);
        keys.iter().for_each(|key| section(&mut out, &format!("### `{key}`"), &entry(list)["properties"][key], &[]));
    }
    out
}

#[test]
fn the_manual_is_current() {
    let committed = include_str!("../../../docs/configuration.md");
    assert!(manual() == committed, "run `weir schema --markdown > docs/configuration.md`");
}
