//! From a file's bytes to a tree of nodes.

use std::collections::HashMap;
use std::path::Path;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, StrInput};

use super::{Mark, Node, Problem, Value};

const MAX_DEPTH: usize = 64;
/// Aliases can multiply a small file into a huge tree.
const MAX_ALIASED_NODES: usize = 200_000;
const START: Mark = Mark { line: 1, column: 1 };

/// Reads a file as UTF-8, or as UTF-16 if it starts with that byte-order mark.
pub fn read(path: &Path) -> Result<Node, Problem> {
    let bytes = std::fs::read(path)
        .map_err(|error| Problem { at: Mark::default(), message: format!("cannot read the file: {error}") })?;
    let (text, _, damaged) = encoding_rs::UTF_8.decode(&bytes);
    match text.find(['\0', if damaged { char::REPLACEMENT_CHARACTER } else { '\0' }]) {
        Some(at) => Err(Problem {
            at: Mark { line: text[..at].matches('\n').count() + 1, column: 1 },
            message: "this line is not UTF-8 text; save the file as UTF-8".to_owned(),
        }),
        None => parse(&text),
    }
}

pub fn parse(text: &str) -> Result<Node, Problem> {
    let mut tree = Tree { text, events: Parser::new_from_str(text), anchors: HashMap::new(), aliased: 0 };
    let mut document: Option<Node> = None;
    loop {
        match tree.next()? {
            (Event::StreamEnd, _) => break,
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, at) => match tree.node(event, at, 0)? {
                node if node.is_null() => {}
                node if document.is_some() => {
                    return Err(node.problem("a second YAML document starts here; give it a file of its own"));
                }
                node => document = Some(node),
            },
        }
    }
    document.ok_or_else(|| Problem { at: START, message: "the file is empty".to_owned() })
}

struct Tree<'a> {
    text: &'a str,
    events: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Node>,
    aliased: usize,
}

fn mark(marker: &Marker) -> Mark {
    Mark { line: marker.line(), column: marker.col() + 1 }
}

impl<'a> Tree<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Mark), Problem> {
        match self.events.next() {
            None => Ok((Event::StreamEnd, START)),
            Some(Ok((event, span))) => Ok((event, mark(&span.start))),
            Some(Err(error)) => {
                let at = mark(error.marker());
                let line = self.text.lines().nth(at.line.saturating_sub(1)).unwrap_or_default();
                let before = self.text.lines().take(at.line).position(|line| line.contains('\u{a0}'));
                if let Some(index) = before.filter(|index| index + 2 >= at.line) {
                    let message =
                        "this line holds a no-break space (U+00A0), which YAML takes for text; retype its spaces"
                            .to_owned();
                    return Err(Problem { at: Mark { line: index + 1, column: 1 }, message });
                }
                let fix = if line.contains("${") {
                    "inside [] or {}, put quotes around a value that holds `${...}`"
                } else if line.starts_with('\t') {
                    "indent with spaces, not tabs"
                } else {
                    "check the indentation, brackets and quotes here and on the line before"
                };
                Err(Problem { at, message: format!("this is not valid YAML: {}; {fix}", error.info()) })
            }
        }
    }

    fn node(&mut self, event: Event<'a>, at: Mark, depth: usize) -> Result<Node, Problem> {
        let problem = |message: &str| Problem { at, message: message.to_owned() };
        if depth > MAX_DEPTH {
            return Err(problem("the file nests too deeply; flatten it"));
        }
        let (value, anchor) = match event {
            Event::Scalar(text, style, anchor, tag) => {
                let plain = style == ScalarStyle::Plain && tag.is_none_or(|tag| tag.suffix != "str");
                (Value::Scalar { text: text.into_owned(), plain }, anchor)
            }
            Event::SequenceStart(anchor, _) => (Value::List(self.children(depth)?), anchor),
            Event::MappingStart(anchor, _) => (mapping(self.children(depth)?)?, anchor),
            Event::Alias(anchor) => {
                let node =
                    self.anchors.get(&anchor).ok_or_else(|| problem("an alias cannot refer to its own parent"))?;
                let (nodes, height) = measure(node);
                self.aliased += nodes;
                if self.aliased > MAX_ALIASED_NODES || depth + height > MAX_DEPTH {
                    return Err(problem("the file's aliases expand too far; write the values out"));
                }
                return Ok(node.clone());
            }
            _ => return Err(problem("this is not valid YAML: the file ends too early")),
        };
        let node = Node { at, value };
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn children(&mut self, depth: usize) -> Result<Vec<Node>, Problem> {
        let mut children = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd | Event::MappingEnd, _) => return Ok(children),
                (event, at) => children.push(self.node(event, at, depth + 1)?),
            }
        }
    }
}

/// Pairs up keys and values, and applies `<<` merges.
fn mapping(children: Vec<Node>) -> Result<Value, Problem> {
    let mut entries: Vec<(Node, Node)> = Vec::new();
    let mut merged = Vec::new();
    let mut children = children.into_iter();
    while let (Some(key), Some(value)) = (children.next(), children.next()) {
        let name = key.text().ok_or_else(|| {
            key.problem("a key must be plain text; put quotes around a value that starts with `{` or `[`")
        })?;
        if name == "<<" {
            merged.extend(value.items().iter().flat_map(Node::entries).cloned());
        } else if let Some((first, _)) = entries.iter().find(|(other, _)| other.text() == Some(name)) {
            return Err(key.problem(format!("`{name}` is given twice, first on line {}; keep one", first.at.line)));
        } else {
            entries.push((key, value));
        }
    }
    for (key, value) in merged {
        if entries.iter().all(|(other, _)| other.text() != key.text()) {
            entries.push((key, value));
        }
    }
    Ok(Value::Map(entries))
}

/// A tree's number of nodes, and its height.
fn measure(node: &Node) -> (usize, usize) {
    let children: Vec<&Node> = match &node.value {
        Value::Scalar { .. } => Vec::new(),
        Value::List(items) => items.iter().collect(),
        Value::Map(entries) => entries.iter().map(|(_, value)| value).collect(),
    };
    children.into_iter().map(measure).fold((1, 1), |(nodes, height), child| (nodes + child.0, height.max(child.1 + 1)))
}
