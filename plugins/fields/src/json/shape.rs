//! All of a JSON value but its scalars: its brackets, names, commas and white space.
//!
//! The values of a stream mostly share one shape. Such a value is JSON if its scalars are, and has
//! its fields at the same scalars, so one comparison checks all that lies between two of them.

use super::Place;
use super::token::{next, scalar};
use crate::block;

/// A longer value, such as a long list, is unlikely to come again.
const MOST_STEPS: usize = 512;

/// Up to a block of the shape's own text.
struct Step {
    text: [u8; block::LEN],
    len: usize,
    has_scalar_after: bool,
    /// The node that the scalar is; 0 for none.
    node: usize,
}

pub struct Shape(Vec<Step>);

impl Shape {
    /// `text` must be JSON. `fields` has the start and the node of each that it has. `None` if one
    /// of them is no scalar.
    pub fn of(text: &[u8], fields: Vec<(usize, usize)>) -> Option<Self> {
        let (mut shape, mut from, mut at) = (Self(Vec::new()), 0, 0);
        while at < text.len() && shape.0.len() < MOST_STEPS {
            let end = scalar(text, at).map(|(end, _)| end);
            let is_name = |end| matches!(next(text, end), Some((b':', _)));
            if let Some(end) = end.filter(|&end| !is_name(end)) {
                let node = fields.iter().find(|(start, _)| *start == at).map_or(0, |(_, node)| *node);
                shape.add(&text[from..at], Some(node));
                from = end;
            }
            at = end.unwrap_or(at + 1);
        }
        shape.add(&text[from..at], None);
        let has_all = shape.0.iter().filter(|step| step.node != 0).count() == fields.len();
        Some(shape).filter(|_| has_all && at == text.len())
    }

    fn add(&mut self, mut text: &[u8], node: Option<usize>) {
        loop {
            let (own, rest) = text.split_at(text.len().min(block::LEN));
            let node = node.filter(|_| rest.is_empty());
            let mut step =
                Step { text: [0; _], len: own.len(), has_scalar_after: node.is_some(), node: node.unwrap_or(0) };
            step.text[..own.len()].copy_from_slice(own);
            self.0.push(step);
            if rest.is_empty() {
                return;
            }
            text = rest;
        }
    }

    /// If `text` is JSON of this shape, sets the places of its fields. Those of other nodes must be empty.
    #[inline(always)]
    pub fn fits(&self, text: &[u8], places: &mut [Place]) -> Option<()> {
        let (last, mut at) = (text.len().checked_sub(block::LEN)?, 0);
        for step in &self.0 {
            // Near the end, the block starts before `at`.
            let start = last.min(at);
            let same = block::same_from(text[start..].first_chunk()?, at - start, &step.text);
            if (same.trailing_ones() as usize) < step.len {
                return None;
            }
            at += step.len;
            if step.has_scalar_after {
                let (end, has_escapes) = scalar(text, at)?;
                if step.node != 0 {
                    *places.get_mut(step.node)? = (at..end, has_escapes);
                }
                at = end;
            }
        }
        (at == text.len()).then_some(())
    }
}
