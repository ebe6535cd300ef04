//! Makes a new plugin crate that builds, tests and runs as it stands.
//!
//! The crate gets its own copy of the SDK, so it needs neither a checkout nor a published crate,
//! and plain `cargo test` works in it.

use std::path::Path;

use crate::fault::{Fault, Result};
use crate::plugin::Kind;

const SDK: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/sdk.rs"));

/// Cargo keeps the entries that the new crate needs, so it starts with the versions that Weir tests.
const LOCK: &str = include_str!("../../../Cargo.lock");

macro_rules! templates {
    ($kind:literal) => {
        [
            ("src/lib.rs", include_str!(concat!("templates/", $kind, "/lib.rs"))),
            ("pipeline.yaml", include_str!(concat!("templates/", $kind, "/pipeline.yml.in"))),
            ("pipeline.test.yaml", include_str!(concat!("templates/", $kind, "/test.yml.in"))),
        ]
    };
}

pub fn scaffold(folder: &Path, kind: Kind) -> Result<()> {
    if folder.exists()
        && folder
            .read_dir()
            .map_or(true, |mut entries| entries.any(|entry| entry.is_ok_and(|entry| entry.file_name() != ".git")))
    {
        return Err(Fault::reconfigure(format!("{} already exists and is not empty", folder.display()))
            .help("name a new folder"));
    }
    let name = crate_name(&std::path::absolute(folder).unwrap_or_default());
    let templates = match kind {
        Kind::Transform => templates!("transform"),
        Kind::Reduce => templates!("reduce"),
        Kind::Update => templates!("update"),
        Kind::Gather => templates!("gather"),
        Kind::Cogroup => templates!("cogroup"),
    };
    let common = [
        ("Cargo.toml", include_str!("templates/Cargo.toml.in")),
        (".gitignore", "target/\n.weir/\n"),
        ("input.txt", "ann,1\nbob,2\nann,3\n"),
    ];
    let own =
        templates.into_iter().chain(common).map(|(file, text)| (file.to_owned(), text.replace("CRATE_NAME", &name)));
    let version = concat!("version = \"1.0.0+", env!("WEIR_SDK_DIGEST"), "\"");
    let copy = |&(file, text): &(&str, &str)| {
        (
            format!("weir-sdk/{file}"),
            if file == "Cargo.toml" { text.replacen("version = \"1.0.0\"", version, 1) } else { text.to_owned() },
        )
    };
    own.chain(SDK.iter().map(copy)).chain([("Cargo.lock".to_owned(), LOCK.to_owned())]).try_for_each(|(file, text)| {
        let path = folder.join(file);
        let written =
            std::fs::create_dir_all(path.parent().unwrap_or(folder)).and_then(|()| std::fs::write(&path, text));
        written.map_err(|error| Fault::stop(format!("cannot write {}: {error}", path.display())))
    })
}

/// The folder's name, made into one that cargo accepts and that hides no dependency.
fn crate_name(folder: &Path) -> String {
    let name = folder.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let name: String =
        name.chars().map(|c| if c.is_ascii_alphanumeric() || c == '_' { c } else { '-' }).take(64).collect();
    let is_taken = ["serde", "weir-sdk", "weir_sdk", "std", "core", "alloc", "test", "null"].contains(&&*name);
    if name.starts_with(|c: char| c.is_ascii_alphabetic()) && !is_taken { name } else { format!("plugin-{name}") }
}
