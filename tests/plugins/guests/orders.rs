//! What the test guests share: a version that tests overwrite in the compiled file, and values that
//! order a guest to misbehave.

use std::hint::black_box;

use weir_sdk::prelude::*;

/// Such as `v001`.
pub fn version() -> &'static str {
    let version = &black_box("version mark v000")[13..];
    assert!(version != "v999", "this version fails");
    version
}

pub fn obey(record: Record<'_>) -> Result<&str> {
    match record.text()? {
        "error" => bail!("told to fail"),
        "panic" => panic!("told to panic"),
        "loop" => {
            log(Level::Info, "looping");
            loop {
                black_box(());
            }
        }
        "hog" => loop {
            black_box(vec![1_u8; 1 << 20]).leak();
        },
        "recurse" => bail!("returned from depth {}", descend(0)),
        "file" => bail!("read {} bytes", std::fs::read("p.yaml")?.len()),
        "clock" => bail!("it is {:?}", std::time::SystemTime::now()),
        text => Ok(text),
    }
}

fn descend(depth: u64) -> u64 {
    if black_box(true) { black_box(descend(depth + 1)) } else { depth }
}

pub fn echo(records: Records<'_>, out: &mut Output) {
    for record in records {
        match obey(record) {
            Ok(text) => drop(out.emit(record.key(), text)),
            Err(error) => out.reject(record, error),
        }
    }
}
