//! Text with fields in braces, such as `{0}:{2}` or `{user.id}`. `{{` and `}}` are single braces.

use std::ops::Range;

use weir_sdk::prelude::*;

use crate::block;
use crate::json::{Found, Paths};
use crate::split::Row;

enum Field {
    Column(usize),
    /// A node of the [`Paths`].
    Path(usize),
}

/// Text between fields, with a block of padding.
struct Literal(Vec<u8>);

impl Literal {
    fn new(text: &str) -> Self {
        Self([text.as_bytes(), &[0; block::LEN]].concat())
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.0.len() - block::LEN
    }

    #[inline(always)]
    fn put(&self, out: &mut Vec<u8>, at: usize) -> usize {
        block::put::<{ block::LEN }>(out, at, &self.0, 0..self.len())
    }
}

pub struct Template {
    /// Each field, with the text before it.
    fields: Vec<(Literal, Field)>,
    ending: Literal,
}

/// A number or a truth value stands for its spelling, since YAML users rarely quote one.
pub fn text(written: Value) -> Result<String, String> {
    match written {
        Value::String(text) => Ok(text),
        Value::Array(_) | Value::Object(_) => {
            Err("expected text; put quotes around a template, as in \"{0}\"".to_owned())
        }
        scalar => Ok(scalar.to_string()),
    }
}

impl Template {
    /// With `paths`, the fields are those of JSON, and are added to them.
    pub fn parse(written: Value, mut paths: Option<&mut Paths>) -> Result<Self, String> {
        let written = text(written)?;
        let (mut fields, mut text, mut rest) = (Vec::new(), String::new(), &*written);
        while let Some(first) = rest.chars().next() {
            // A brace before a quote opens a JSON object, not a field.
            if first != '{' || rest.starts_with("{{") || rest[1..].trim_start().starts_with('"') {
                text.push(first);
                rest = rest.strip_prefix("{{").or(rest.strip_prefix("}}")).unwrap_or(&rest[first.len_utf8()..]);
                continue;
            }
            let (name, after) = rest[1..]
                .split_once('}')
                .ok_or("a `{` is never closed; add `}`, or write `{{` for the brace itself")?;
            let field = match (&mut paths, name.parse()) {
                (Some(paths), _) if !name.is_empty() => Field::Path(paths.add(name)),
                (_, Ok(index @ ..=0xffff)) => Field::Column(index),
                _ => {
                    return Err(format!(
                        "{{{name}}} is not a field; write a number from 0 with a separator, or a name with `json: true`"
                    ));
                }
            };
            fields.push((Literal::new(&std::mem::take(&mut text)), field));
            rest = after;
        }
        Ok(Self { fields, ending: Literal::new(&text) })
    }

    /// How many columns a value must be split into.
    pub fn columns(&self) -> usize {
        let needed = |(_, field): &(_, Field)| if let Field::Column(index) = field { index + 1 } else { 0 };
        self.fields.iter().map(needed).max().unwrap_or(0)
    }

    /// A template that is one field gives a slice of the input, which is never copied.
    #[inline(always)]
    pub fn render<'a>(&self, value: &Parsed<'a>, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        if let [(before, field)] = &self.fields[..]
            && before.len() + self.ending.len() == 0
            && let Some(plain) = value.plain(field)
        {
            return Ok(&value.text[plain]);
        }
        let mut end = 0;
        for (before, field) in &self.fields {
            end = before.put(buffer, end);
            end = match value.plain(field) {
                Some(plain) => block::put::<{ 2 * block::LEN }>(buffer, end, value.text, plain),
                None => value.put_decoded(field, buffer, end)?,
            };
        }
        end = self.ending.put(buffer, end);
        Ok(&buffer[..end])
    }
}

/// A value, and where its fields lie.
pub struct Parsed<'a> {
    pub text: &'a [u8],
    pub row: &'a Row,
    pub paths: &'a Paths,
    pub found: &'a Found,
}

impl Parsed<'_> {
    /// `None` if the field is missing, or has escapes.
    #[inline(always)]
    fn plain(&self, field: &Field) -> Option<Range<usize>> {
        match *field {
            Field::Column(index) => self.row.plain(index),
            Field::Path(node) => self.paths.plain(self.text, self.found, node),
        }
    }

    #[cold]
    fn put_decoded(&self, field: &Field, buffer: &mut Vec<u8>, at: usize) -> Result<usize> {
        let decoded = match *field {
            Field::Column(index) => self.row.get(self.text, index),
            Field::Path(node) => self.paths.get(self.text, self.found, node),
        }?;
        block::put_exactly(buffer, at, &decoded);
        Ok(at + decoded.len())
    }
}
