//! Finds the templates' fields in one pass over a JSON value, which it checks but does not build.
//!
//! serde_json takes a loop's turn, and so a deadline check, for most bytes. This is several times
//! faster in a guest, and a test holds it to serde_json's verdicts.

mod shape;
mod token;

use std::ops::Range;

use weir_sdk::prelude::*;

use self::shape::Shape;
use self::token::{next, scalar, string};
use crate::row::{Place, Row};

const DEEPEST: usize = 128;
/// One in so many values that do not fit the shape gives the next.
const LEARN_EVERY: usize = 64;

/// The paths that the templates name, as a tree. Node 0 is the whole value.
pub struct Paths(Vec<Node>);

#[derive(Default)]
struct Node {
    path: String,
    parent: usize,
    /// A member's name or an item's number, and its node.
    children: Vec<(String, usize)>,
}

/// Where a node's value lies as written, which is empty if it is missing, and whether it is a string with escapes.
type Found = (Range<usize>, bool);

/// Fills a row, whose fields are the nodes of its paths.
pub struct Scanner {
    paths: Paths,
    /// By node.
    found: Vec<Found>,
    /// That of an earlier value.
    shape: Option<Shape>,
    /// The last value fitted it, and so has set no place but its fields'.
    has_fitted: bool,
    misfits: usize,
}

impl Paths {
    pub fn new() -> Self {
        Self(vec![Node::default()])
    }

    /// Gives the node of a path such as `user.id`.
    pub fn add(&mut self, path: &str) -> usize {
        let node = path.split('.').fold(0, |parent, name| {
            child(&self.0[parent].children, |own| own == name).unwrap_or_else(|| {
                let node = self.0.len();
                self.0[parent].children.push((name.to_owned(), node));
                self.0.push(Node { parent, ..Node::default() });
                node
            })
        });
        path.clone_into(&mut self.0[node].path);
        node
    }

    pub fn new_row(&self) -> Box<Row> {
        vec![Place::EMPTY; self.0.len()].into()
    }
}

/// A string gives its text; anything else gives its JSON, as written. Escapes are left in their quotes.
#[inline(always)]
fn place(text: &[u8], (Range { start, end }, has_escapes): Found) -> Place {
    let quote = usize::from(!has_escapes && text[start] == b'"');
    Place::new(start + quote..end - quote, has_escapes)
}

impl Scanner {
    pub fn new(paths: Paths) -> Self {
        Self { found: vec![(0..0, false); paths.0.len()], paths, shape: None, has_fitted: false, misfits: 0 }
    }

    /// The value is the first `len` bytes. False leaves it to [`Self::scan_any`].
    #[inline(always)]
    pub fn scan_quickly(&mut self, padded: &[u8], len: usize, row: &mut Row) -> bool {
        if !self.has_fitted {
            self.has_fitted = true;
            row[1..].fill(Place::MISSING);
        }
        match &self.shape {
            Some(shape) => shape.fits(padded, len, row),
            None => false,
        }
    }

    pub fn scan_any(&mut self, text: &[u8], row: &mut Row) -> Result<()> {
        self.has_fitted = false;
        self.found.fill((0..0, false));
        let end = (Scan { paths: &self.paths, found: &mut self.found }).value(text, 0, Some(0), 0);
        if end.is_none_or(|end| next(text, end).is_some()) {
            return Err(complaint(text));
        }
        let named = (0..row.len()).filter(|&node| !self.paths.0[node].path.is_empty());
        for node in named.clone() {
            row[node] = self.found(node).map_or(Place::MISSING, |found| place(text, found));
        }
        if self.misfits.is_multiple_of(LEARN_EVERY) {
            self.shape = Shape::of(text, named.filter_map(|node| Some((self.found(node)?.0.start, node))).collect());
        }
        self.misfits = self.misfits.wrapping_add(1);
        Ok(())
    }

    #[inline(always)]
    fn found(&self, node: usize) -> Option<Found> {
        // Of two members with one name the last counts, so what was found in the first does not.
        let parent = |&node: &usize| Some(self.paths.0[node].parent).filter(|&parent| parent != 0);
        let mut above = std::iter::successors(parent(&node), parent);
        let own = &self.found[node];
        (!own.0.is_empty() && above.all(|above| self.found[above].0.start <= own.0.start)).then(|| own.clone())
    }

    pub fn decode(&self, text: &[u8], row: &Row, node: usize) -> Result<Vec<u8>> {
        match row[node].written(text) {
            Some(escaped) => unescape(escaped).map(String::into_bytes),
            None => bail!("no field `{}` in the value", self.paths.0[node].path),
        }
    }
}

#[cold]
fn complaint(text: &[u8]) -> Error {
    Error::new(match weir_sdk::serde_json::from_slice::<serde::de::IgnoredAny>(text) {
        Err(error) => format!("the value is not JSON: {error}"),
        Ok(_) => format!("the value's JSON is nested over {DEEPEST} deep"),
    })
}

#[cold]
fn unescape(string: &[u8]) -> Result<String> {
    weir_sdk::serde_json::from_slice(string).map_err(|error| Error::new(format!("the value is not JSON: {error}")))
}

#[inline(always)]
fn child(children: &[(String, usize)], is_it: impl Fn(&str) -> bool) -> Option<usize> {
    children.iter().find(|(name, _)| is_it(name)).map(|&(_, node)| node)
}

/// Each function passes over one piece of JSON that starts at `at`, and gives its end;
/// or `None` if that is not there. Places are arguments, not fields, so that they stay in registers.
struct Scan<'a> {
    paths: &'a Paths,
    found: &'a mut [Found],
}

impl Scan<'_> {
    #[inline(always)]
    fn value(&mut self, text: &[u8], at: usize, node: Option<usize>, depth: usize) -> Option<usize> {
        let (first, start) = next(text, at)?;
        let (end, has_escapes) = match first {
            b'{' => (self.object(text, start, node, depth + 1)?, false),
            b'[' => (self.array(text, start, node, depth + 1)?, false),
            _ => scalar(text, start)?,
        };
        if let Some(node) = node {
            self.found[node] = (start..end, has_escapes);
        }
        Some(end)
    }

    fn object(&mut self, text: &[u8], at: usize, node: Option<usize>, depth: usize) -> Option<usize> {
        let children = node.map_or(&[][..], |node| &self.paths.0[node].children);
        items(
            text,
            at,
            b'}',
            depth,
            #[inline(always)]
            |at| {
                let (b'"', start) = next(text, at)? else { return None };
                let (end, has_escapes) = string(text, start)?;
                let (b':', colon) = next(text, end)? else { return None };
                let node = if has_escapes {
                    unescape(&text[start..end]).ok().and_then(|name| child(children, |own| own == name))
                } else {
                    let len = end - start - 2;
                    child(children, |own| own.len() == len && own.bytes().eq(text[start + 1..end - 1].iter().copied()))
                };
                self.value(text, colon + 1, node, depth)
            },
        )
    }

    fn array(&mut self, text: &[u8], at: usize, node: Option<usize>, depth: usize) -> Option<usize> {
        let (children, mut indices) = (node.map_or(&[][..], |node| &self.paths.0[node].children), 0_usize..);
        items(text, at, b']', depth, |at| {
            let index = indices.next();
            self.value(text, at, child(children, |own| own.parse().ok() == index), depth)
        })
    }
}

/// An opening bracket, items with commas between them, and `closing`.
#[inline(always)]
fn items(
    text: &[u8],
    mut at: usize,
    closing: u8,
    depth: usize,
    mut item: impl FnMut(usize) -> Option<usize>,
) -> Option<usize> {
    let (first, start) = next(text, at + 1).filter(|_| depth <= DEEPEST)?;
    if first == closing {
        return Some(start + 1);
    }
    loop {
        match next(text, item(at + 1)?)? {
            (b',', comma) => at = comma,
            (mark, end) => return (mark == closing).then_some(end + 1),
        }
    }
}

#[cfg(test)]
mod tests {
    use weir_sdk::serde_json;

    use super::*;

    impl Scanner {
        fn scan(&mut self, padded: &[u8], len: usize, row: &mut Row) -> Result<()> {
            if self.scan_quickly(padded, len, row) { Ok(()) } else { self.scan_any(&padded[..len], row) }
        }
    }

    const PATHS: [&str; 6] = ["a", "a.b", "a.c", "list.1", "list.2.é", "n"];
    const SAMPLE: &str = r#" {"a":{"c":1},"list":[true,-0.5e+3 ,{"\u00e9":"a long \"text\"\n"},[]],"a":{"b":null,"":{}},"a name that is longer than two blocks":0,"m":10,"o":"a plain text of over a block","n":"x"}"#;

    #[test]
    fn every_small_change_to_a_value_reads_as_serde_json_reads_it() {
        let (valid, fitting) = compare_changes(&PATHS);
        assert!(valid > 5000 && fitting == 0, "{valid} values were JSON, and {fitting} had a shape");
        let (_, fitting) = compare_changes(&PATHS[1..]);
        assert!(fitting > 2000, "only {fitting} values had the sample's shape");
    }

    /// Scans each while the sample's shape is expected. Gives how many were JSON, and how many had its shape.
    fn compare_changes(named: &[&str]) -> (usize, usize) {
        let (mut paths, mut valid, mut fitting) = (Paths::new(), 0, 0);
        let nodes = Vec::from_iter(named.iter().map(|path| paths.add(path)));
        let (row, mut scanner) = (&mut paths.new_row(), Scanner::new(paths));
        for (at, byte) in (0..SAMPLE.len()).flat_map(|at| (0..0x80).map(move |byte| (at, byte))) {
            // At first the shape expects the sample's widths, and soon it has seen them change.
            if byte % 16 == 0 {
                (scanner.shape, scanner.misfits) = (None, 0);
                scanner.scan(SAMPLE.as_bytes(), SAMPLE.len(), row).unwrap();
            }
            let (head, tail) = SAMPLE.as_bytes().split_at(at);
            for text in [[head, &[byte], tail], [head, &[byte], &tail[1..]], [head, &tail[1..], &[]], [head, &[], &[]]]
            {
                let text = text.concat();
                scanner.misfits = 1;
                // Most padding goes on as the sample would, so that a value which is cut short seems whole.
                let padded = [&text, tail, &vec![b' '; [0, 20, 64, 64][(at + usize::from(byte)) % 4]]].concat();
                let is_json = serde_json::from_slice::<serde::de::IgnoredAny>(&text).is_ok();
                assert_eq!(scanner.scan(&padded, text.len(), row).is_ok(), is_json, "{}", text.escape_ascii());
                let Ok(whole) = serde_json::from_slice::<Value>(&text) else { continue };
                for (path, &node) in named.iter().zip(&nodes) {
                    let expected = whole.pointer(&format!("/{}", path.replace('.', "/")));
                    let plain = row[node].plain(&text).map(<[u8]>::to_vec);
                    let field = plain.or_else(|| scanner.decode(&text, row, node).ok()).map(|field| match expected {
                        Some(Value::String(_)) => json!(str::from_utf8(&field).unwrap()),
                        _ => serde_json::from_slice(&field).unwrap(),
                    });
                    assert_eq!(field.as_ref(), expected, "{path} of {}", text.escape_ascii());
                }
                (valid, fitting) = (valid + 1, fitting + usize::from(scanner.misfits == 1));
            }
        }
        (valid, fitting)
    }

    #[test]
    fn deep_nesting_is_an_error_and_no_stack_overflow() {
        let scan = |depth| {
            Scanner::new(Paths::new()).scan(
                ("[".repeat(depth) + &"]".repeat(depth)).as_bytes(),
                2 * depth,
                &mut [Place::EMPTY],
            )
        };
        assert_eq!(scan(128), Ok(()));
        assert_eq!(scan(100_000), Err(Error::new("the value's JSON is nested over 128 deep")));
    }
}
