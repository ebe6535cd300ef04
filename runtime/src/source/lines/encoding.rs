//! Character encodings, named in a pipeline or marked at the start of a text.

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// An encoding's name, such as `gbk`, `shift_jis`, `windows-1252` or `utf-16le`.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Encoding(pub &'static encoding_rs::Encoding);

impl TryFrom<String> for Encoding {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let name = name.to_lowercase();
        // What Windows, Java and Python call encodings that the web's standard knows by other names.
        let label = match name.replace(['-', '_'], "").as_str() {
            "cp936" | "ms936" => "gbk".to_owned(),
            "cp932" => "shift_jis".to_owned(),
            "cp949" | "ms949" => "euc-kr".to_owned(),
            "cp950" | "ms950" => "big5".to_owned(),
            "cp874" => "windows-874".to_owned(),
            "macroman" => "macintosh".to_owned(),
            "latin1" => "latin1".to_owned(),
            "utf8sig" => "utf-8".to_owned(),
            _ => name.replace('_', "-"),
        };
        let known = encoding_rs::Encoding::for_label_no_replacement(label.as_bytes());
        known.or_else(|| encoding_rs::Encoding::for_label_no_replacement(name.as_bytes())).map(Self).ok_or_else(|| {
            let common = ["utf-8", "utf-16le", "utf-16be", "gbk", "big5", "shift_jis", "euc-kr", "windows-1252"];
            format!("`{name}` is not a known encoding; {}", crate::yaml::suggest(&name, common))
        })
    }
}

/// A byte-order mark. Stored in positions, so the order of the variants is fixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mark {
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// What the first bytes of a text say.
pub enum Start {
    Marked(Mark, usize),
    Unmarked,
    Utf32,
    /// They may yet become a mark.
    TooShort,
}

impl Mark {
    pub fn find(start: &[u8], complete: bool) -> Start {
        const MARKS: [(&[u8], Option<Mark>); 5] = [
            (b"\xff\xfe\0\0", None),
            (b"\0\0\xfe\xff", None),
            (b"\xef\xbb\xbf", Some(Mark::Utf8)),
            (b"\xff\xfe", Some(Mark::Utf16Le)),
            (b"\xfe\xff", Some(Mark::Utf16Be)),
        ];
        for (bytes, mark) in MARKS {
            if start.starts_with(bytes) {
                return mark.map_or(Start::Utf32, |mark| Start::Marked(mark, bytes.len()));
            } else if !complete && bytes.starts_with(start) {
                return Start::TooShort;
            }
        }
        Start::Unmarked
    }

    pub fn encoding(self) -> &'static encoding_rs::Encoding {
        match self {
            Self::Utf8 => UTF_8,
            Self::Utf16Le => UTF_16LE,
            Self::Utf16Be => UTF_16BE,
        }
    }
}

/// How an encoding spells a line feed and a carriage return.
pub fn line_ends(encoding: &'static encoding_rs::Encoding) -> (&'static [u8], &'static [u8]) {
    match encoding {
        _ if encoding == UTF_16LE => (b"\n\0", b"\r\0"),
        _ if encoding == UTF_16BE => (b"\0\n", b"\0\r"),
        _ => (b"\n", b"\r"),
    }
}
