//! Splits a value at a separator, as far as the templates need.

use std::borrow::Cow;
use std::ops::Range;

use memchr::memmem::Finder;
use weir_sdk::prelude::*;

use crate::block;

pub struct Splitter {
    separator: Finder<'static>,
    csv: bool,
    needed: usize,
}

/// Where a field lies, and whether it holds doubled quotes.
type Field = (Range<usize>, bool);

/// The first `count` of `fields` are this row's.
#[derive(Default)]
pub struct Row {
    fields: Vec<Field>,
    count: usize,
}

impl Splitter {
    pub fn new(separator: String, csv: bool, needed: usize) -> Self {
        Self { separator: Finder::new(&separator).into_owned(), csv, needed }
    }

    /// A blank line is no row of a CSV file, but a line of bare tabs or spaces that separate is one.
    #[inline(always)]
    pub fn skips(&self, text: &[u8]) -> bool {
        self.csv && text.trim_ascii_start().is_empty() && self.find(text).is_none()
    }

    #[inline(always)]
    fn find(&self, text: &[u8]) -> Option<usize> {
        match self.separator.needle() {
            &[byte] => memchr::memchr(byte, text),
            _ => self.separator.find(text),
        }
    }

    #[inline(always)]
    pub fn split(&self, text: &[u8], row: &mut Row) -> Result<()> {
        match self.separator.needle() {
            &[separator] if !self.csv && text.len() >= block::LEN && row.fields.len() == self.needed => {
                row.count = split_blocks(text, separator, &mut row.fields);
                Ok(())
            }
            _ => {
                row.fields.clear();
                let outcome = self.split_any(text, &mut row.fields);
                row.count = row.fields.len();
                row.fields.resize(self.needed, (0..0, false));
                outcome
            }
        }
    }

    #[inline(never)]
    fn split_any(&self, text: &[u8], fields: &mut Vec<Field>) -> Result<()> {
        let mut start = 0;
        while start <= text.len() && fields.len() < self.needed {
            let end;
            if self.csv && text.get(start) == Some(&b'"') {
                let (close, has_quotes) = closing_quote(text, start + 1)
                    .ok_or_else(|| Error::new(format!("the quote of field {} is never closed", fields.len())))?;
                end = close + 1;
                if end < text.len() && !text[end..].starts_with(self.separator.needle()) {
                    bail!("field {} has text after its closing quote", fields.len());
                }
                fields.push((start + 1..close, has_quotes));
            } else {
                end = self.find(&text[start..]).map_or(text.len(), |length| start + length);
                fields.push((start..end, false));
            }
            start = end + self.separator.needle().len();
        }
        Ok(())
    }
}

/// Fills `fields`, or as many as the text has, and gives their number.
#[inline(always)]
fn split_blocks(text: &[u8], separator: u8, fields: &mut [Field]) -> usize {
    let (mut start, mut at, mut separators) = (0, 0, block::equal_from(text, 0, separator));
    for (number, field) in fields.iter_mut().enumerate() {
        while separators == 0 {
            at += 64;
            if at >= text.len() {
                *field = (start..text.len(), false);
                return number + 1;
            }
            separators = block::equal_from(text, at, separator);
        }
        let end = at + separators.trailing_zeros() as usize;
        (*field, start, separators) = ((start..end, false), end + 1, separators & (separators - 1));
    }
    fields.len()
}

/// Also says whether any doubled quote came before it.
fn closing_quote(text: &[u8], start: usize) -> Option<(usize, bool)> {
    let mut from = start;
    loop {
        let quote = from + memchr::memchr(b'"', &text[from..])?;
        if text.get(quote + 1) != Some(&b'"') {
            return Some((quote, from > start));
        }
        from = quote + 2;
    }
}

#[cold]
fn undouble(quoted: &[u8]) -> Vec<u8> {
    quoted.split_inclusive(|&byte| byte == b'"').step_by(2).flatten().copied().collect()
}

impl Row {
    /// A field that is a plain slice of the text.
    #[inline(always)]
    pub fn plain(&self, index: usize) -> Option<Range<usize>> {
        self.fields
            .get(index)
            .filter(|(_, has_quotes)| !has_quotes && index < self.count)
            .map(|(range, _)| range.clone())
    }

    pub fn get<'a>(&self, text: &'a [u8], index: usize) -> Result<Cow<'a, [u8]>> {
        match self.fields[..self.count].get(index) {
            Some((range, false)) => Ok(Cow::Borrowed(&text[range.clone()])),
            Some((range, true)) => Ok(Cow::Owned(undouble(&text[range.clone()]))),
            None => bail!("no field {index} in a value of {} fields", self.count),
        }
    }
}
