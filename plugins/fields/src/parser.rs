//! The two ways in which a value has fields.

use weir_sdk::prelude::*;

use crate::json::{Paths, Scanner};
use crate::row::Row;
use crate::split::Splitter;

pub enum Parser {
    Split(Splitter),
    Json(Scanner),
}

/// A value, and where its fields lie.
#[derive(Clone, Copy)]
pub struct Parsed<'a> {
    /// The value, and whatever follows it.
    pub text: &'a [u8],
    pub row: &'a Row,
    pub parser: &'a Parser,
}

impl Parser {
    /// Also gives a row for it to fill.
    pub fn new(splitter: Option<Splitter>, paths: Paths) -> (Self, Box<Row>) {
        match splitter {
            Some(splitter) => {
                let row = splitter.new_row();
                (Self::Split(splitter), row)
            }
            None => {
                let row = paths.new_row();
                (Self::Json(Scanner::new(paths)), row)
            }
        }
    }

    /// The value is the first `len` bytes. False leaves it to [`Self::parse_any`].
    #[inline(always)]
    pub fn parse_quickly(&mut self, padded: &[u8], len: usize, row: &mut Row) -> bool {
        match self {
            Self::Split(splitter) => splitter.split_quickly(padded, len, row),
            Self::Json(scanner) => scanner.scan_quickly(padded, len, row),
        }
    }

    /// False if the value is to be passed over.
    #[inline(never)]
    pub fn parse_any(&mut self, text: &[u8], row: &mut Row) -> Result<bool> {
        match self {
            Self::Split(splitter) => splitter.split_any(text, row),
            Self::Json(scanner) => scanner.scan_any(text, row).map(|()| true),
        }
    }
}

impl Parsed<'_> {
    /// For a field that is not plain.
    pub fn decode(self, field: usize) -> Result<Vec<u8>> {
        match self.parser {
            Parser::Split(splitter) => splitter.decode(self.text, self.row, field),
            Parser::Json(scanner) => scanner.decode(self.text, self.row, field),
        }
    }
}
