//! Finds the templates' fields in one pass over a JSON value, which it checks but does not build.
//!
//! serde_json takes a loop's turn, and so a deadline check, for most bytes. This is several times
//! faster in a guest, and a test holds it to serde_json's verdicts.

use std::borrow::Cow;
use std::ops::Range;

use weir_sdk::prelude::*;

const DEEPEST: usize = 128;

/// The paths that the templates name, as a tree. Node 0 is the whole value.
pub struct Paths(Vec<Node>);

#[derive(Default)]
struct Node {
    path: String,
    parent: usize,
    /// A member's name or an item's number, and its node.
    children: Vec<(String, usize)>,
}

/// Where each node's value lies; empty if it is missing.
#[derive(Default)]
pub struct Found(Vec<Range<usize>>);

impl Paths {
    pub fn new() -> Self {
        Self(vec![Node::default()])
    }

    /// Gives the node of a path such as `user.id`.
    pub fn add(&mut self, path: &str) -> usize {
        let node = path.split('.').fold(0, |parent, name| {
            self.child(parent, |own| own == name).unwrap_or_else(|| {
                let node = self.0.len();
                self.0[parent].children.push((name.to_owned(), node));
                self.0.push(Node { parent, ..Node::default() });
                node
            })
        });
        path.clone_into(&mut self.0[node].path);
        node
    }

    #[inline(always)]
    fn child(&self, parent: usize, is_it: impl Fn(&str) -> bool) -> Option<usize> {
        self.0[parent].children.iter().find(|(name, _)| is_it(name)).map(|&(_, node)| node)
    }

    pub fn scan(&self, text: &[u8], Found(found): &mut Found) -> Result<()> {
        found.clear();
        found.resize(self.0.len(), 0..0);
        let mut scan = Scan { text, at: 0, paths: self, found };
        match scan.value(Some(0), 0) {
            Some(()) if scan.peek().is_none() => Ok(()),
            _ => match weir_sdk::serde_json::from_slice::<serde::de::IgnoredAny>(text) {
                Err(error) => bail!("the value is not JSON: {error}"),
                Ok(_) => bail!("the value's JSON is nested over {DEEPEST} deep"),
            },
        }
    }

    /// A string gives its text; anything else gives its JSON, as written.
    #[inline(always)]
    pub fn get<'a>(&self, text: &'a [u8], Found(found): &Found, node: usize) -> Result<Cow<'a, [u8]>> {
        // Of two members with one name the last counts, so what was found in the first does not.
        let mut above = std::iter::successors(Some(node), |&node| (node != 0).then(|| self.0[node].parent));
        match &text[found[node].clone()] {
            json if json.is_empty() || above.any(|above| found[above].start > found[node].start) => {
                bail!("no field `{}` in the value", self.0[node].path)
            }
            json @ [b'"', ..] => unquote(json),
            json => Ok(Cow::Borrowed(json)),
        }
    }
}

fn unquote(string: &[u8]) -> Result<Cow<'_, [u8]>> {
    if memchr::memchr(b'\\', string).is_none() {
        return Ok(Cow::Borrowed(&string[1..string.len() - 1]));
    }
    let text = weir_sdk::serde_json::from_slice::<String>(string);
    Ok(Cow::Owned(text.map_err(|error| Error::new(format!("the value is not JSON: {error}")))?.into_bytes()))
}

/// Each method passes over one piece of JSON, or gives `None` if that is not there.
struct Scan<'a> {
    text: &'a [u8],
    at: usize,
    paths: &'a Paths,
    found: &'a mut [Range<usize>],
}

impl Scan<'_> {
    /// The next byte that is not white space.
    #[inline(always)]
    fn peek(&mut self) -> Option<u8> {
        let mut byte = *self.text.get(self.at)?;
        if byte <= b' ' {
            while matches!(byte, b' ' | b'\t' | b'\n' | b'\r') {
                self.at += 1;
                byte = *self.text.get(self.at)?;
            }
        }
        Some(byte)
    }

    #[inline(always)]
    fn eat(&mut self, wanted: impl Fn(u8) -> bool) -> bool {
        let is_next = self.text.get(self.at).is_some_and(|&byte| wanted(byte));
        self.at += usize::from(is_next);
        is_next
    }

    #[inline(always)]
    fn mark(&mut self, mark: u8) -> Option<()> {
        (self.peek()? == mark).then(|| self.at += 1)
    }

    #[inline(always)]
    fn value(&mut self, node: Option<usize>, depth: usize) -> Option<()> {
        let (first, start) = (self.peek()?, self.at);
        match first {
            b'"' => self.string().map(drop)?,
            b'-' | b'0'..=b'9' => self.number()?,
            b'{' | b'[' => self.children(first, node, depth + 1)?,
            _ => {
                self.at +=
                    ["true", "false", "null"].iter().find(|word| self.text[start..].starts_with(word.as_bytes()))?.len()
            }
        }
        if let Some(node) = node {
            self.found[node] = start..self.at;
        }
        Some(())
    }

    fn children(&mut self, opening: u8, node: Option<usize>, depth: usize) -> Option<()> {
        let closing = if opening == b'{' { b'}' } else { b']' };
        if depth > DEEPEST {
            return None;
        }
        self.at += 1;
        if self.mark(closing).is_some() {
            return Some(());
        }
        for index in 0_usize.. {
            let child = match opening {
                b'{' => self.name(node)?,
                _ => node.and_then(|node| self.paths.child(node, |name| name.parse() == Ok(index))),
            };
            self.value(child, depth)?;
            if self.mark(b',').is_none() {
                break;
            }
        }
        self.mark(closing)
    }

    /// A member's name and its colon. Gives the member's node, if it has one.
    #[inline(always)]
    fn name(&mut self, parent: Option<usize>) -> Option<Option<usize>> {
        let start = (self.peek()? == b'"').then_some(self.at)?;
        let has_escapes = self.string()?;
        let quoted = &self.text[start..self.at];
        self.mark(b':')?;
        let child = |name: &[u8]| self.paths.child(parent?, |own| own.as_bytes() == name);
        Some(if has_escapes {
            unquote(quoted).ok().and_then(|name| child(&name))
        } else {
            child(&quoted[1..quoted.len() - 1])
        })
    }

    /// Says whether the string has escapes.
    #[inline(always)]
    fn string(&mut self) -> Option<bool> {
        const ONES: u64 = u64::MAX / 255;
        let mut has_escapes = false;
        self.at += 1;
        loop {
            if let Some(&bytes) = self.text[self.at..].first_chunk() {
                // The lowest bit that is set marks the first quote, backslash or control character.
                let bytes = u64::from_le_bytes(bytes);
                let below = |bytes: u64, limit: u64| bytes.wrapping_sub(ONES * limit) & !bytes & (ONES << 7);
                let stops = below(bytes ^ (ONES * 0x22), 1) | below(bytes ^ (ONES * 0x5c), 1) | below(bytes, 0x20);
                self.at += stops.trailing_zeros() as usize / 8;
                if stops == 0 {
                    continue;
                }
            }
            let length = match self.text[self.at..] {
                [b'"', ..] => break,
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
                [b'\\', b'u', a, b, c, d, ..] if [a, b, c, d].iter().all(u8::is_ascii_hexdigit) => 6,
                [] | [b'\\' | ..0x20, ..] => return None,
                _ => 1,
            };
            (self.at, has_escapes) = (self.at + length, has_escapes || length > 1);
        }
        self.at += 1;
        Some(has_escapes)
    }

    #[inline(always)]
    fn digits(&mut self) -> Option<()> {
        let digits = self.text[self.at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        (digits > 0).then(|| self.at += digits)
    }

    #[inline(always)]
    fn number(&mut self) -> Option<()> {
        self.eat(|byte| byte == b'-');
        if !self.eat(|byte| byte == b'0') {
            self.digits()?;
        }
        if self.eat(|byte| byte == b'.') {
            self.digits()?;
        }
        if self.eat(|byte| matches!(byte, b'e' | b'E')) {
            self.eat(|byte| matches!(byte, b'+' | b'-'));
            self.digits()?;
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use weir_sdk::serde_json;

    use super::*;

    const PATHS: [&str; 6] = ["a", "a.b", "a.c", "list.1", "list.2.é", "n"];
    const SAMPLE: &str =
        r#" {"a":{"c":1},"list":[true,-0.5e+3 ,{"\u00e9":"a long \"text\"\n"},[]],"a":{"b":null,"":{}},"n":"x"}"#;

    #[test]
    fn every_small_change_to_a_value_reads_as_serde_json_reads_it() {
        let (mut paths, mut found, mut valid) = (Paths::new(), Found::default(), 0);
        let nodes = PATHS.map(|path| paths.add(path));
        for (at, byte) in (0..SAMPLE.len()).flat_map(|at| (0..0x80).map(move |byte| (at, byte))) {
            let (head, tail) = SAMPLE.as_bytes().split_at(at);
            for text in [[head, &[byte], tail], [head, &[byte], &tail[1..]], [head, &tail[1..], &[]], [head, &[], &[]]]
            {
                let text = text.concat();
                let is_json = serde_json::from_slice::<serde::de::IgnoredAny>(&text).is_ok();
                assert_eq!(paths.scan(&text, &mut found).is_ok(), is_json, "{}", text.escape_ascii());
                let Ok(whole) = serde_json::from_slice::<Value>(&text) else { continue };
                for (path, node) in PATHS.iter().zip(nodes) {
                    let expected = whole.pointer(&format!("/{}", path.replace('.', "/")));
                    let field = paths.get(&text, &found, node).ok().map(|field| match expected {
                        Some(Value::String(_)) => json!(str::from_utf8(&field).unwrap()),
                        _ => serde_json::from_slice(&field).unwrap(),
                    });
                    assert_eq!(field.as_ref(), expected, "{path} of {}", text.escape_ascii());
                }
                valid += 1;
            }
        }
        assert!(valid > 5000, "only {valid} values were JSON");
    }

    #[test]
    fn deep_nesting_is_an_error_and_no_stack_overflow() {
        let scan =
            |depth| Paths::new().scan(("[".repeat(depth) + &"]".repeat(depth)).as_bytes(), &mut Found::default());
        assert_eq!(scan(128), Ok(()));
        assert_eq!(scan(100_000), Err(Error::new("the value's JSON is nested over 128 deep")));
    }
}
