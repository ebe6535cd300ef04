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

/// Where each field lies, and whether it holds doubled quotes.
#[derive(Default)]
pub struct Row(Vec<(Range<usize>, bool)>);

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
    pub fn split(&self, text: &[u8], Row(fields): &mut Row) -> Result<()> {
        fields.clear();
        let mut start = 0;
        if let (&[separator], false) = (self.separator.needle(), self.csv) {
            start = self.split_blocks(text, separator, fields);
        }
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

    /// Finds the fields that end within whole blocks, and gives the start of the next.
    #[inline(always)]
    fn split_blocks(&self, text: &[u8], separator: u8, fields: &mut Vec<(Range<usize>, bool)>) -> usize {
        let mut start = 0;
        for (number, block) in text.as_chunks().0.iter().enumerate() {
            let mut separators = block::equal(block, separator);
            while separators != 0 {
                let end = number * block::LEN + separators.trailing_zeros() as usize;
                fields.push((start..end, false));
                (start, separators) = (end + 1, separators & (separators - 1));
            }
            if fields.len() >= self.needed {
                break;
            }
        }
        start
    }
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
        self.0.get(index).filter(|(_, has_quotes)| !has_quotes).map(|(range, _)| range.clone())
    }

    pub fn get<'a>(&self, text: &'a [u8], index: usize) -> Result<Cow<'a, [u8]>> {
        match self.0.get(index) {
            Some((range, false)) => Ok(Cow::Borrowed(&text[range.clone()])),
            Some((range, true)) => Ok(Cow::Owned(undouble(&text[range.clone()]))),
            None => bail!("no field {index} in a value of {} fields", self.0.len()),
        }
    }
}
