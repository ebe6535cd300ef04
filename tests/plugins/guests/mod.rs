//! Plugins for the tests, made from the sources in this folder with `weir new` and `weir build`.
//!
//! Each is compiled once for its source and SDK. Versions of one differ by three bytes of the file.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::Mutex;
use sha2::Digest;
use weir_tests::{Project, repo};

/// Long enough to compile the SDK's dependencies, behind other tests' builds.
pub const BUILD_PATIENCE: Duration = Duration::from_secs(900);

/// The version that panics on every record.
pub const FAILING: u32 = 999;

pub fn sha256(bytes: &[u8]) -> String {
    sha2::Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Where to keep what is slow to make, from one run to the next.
pub fn kept(inputs: &str) -> PathBuf {
    std::fs::create_dir_all(env!("CARGO_TARGET_TMPDIR")).unwrap();
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{}.wasm", sha256(inputs.as_bytes())))
}

pub fn source(name: &str) -> String {
    std::fs::read_to_string(repo(&format!("tests/plugins/guests/{name}.rs"))).unwrap()
}

pub fn build(code: &str) -> Vec<u8> {
    static CRATE: LazyLock<Mutex<Project>> = LazyLock::new(|| {
        let project = Project::new();
        project.weir(&["new", "guest"]).finish().expect_code(0);
        let bindgen = project
            .read("guest/weir-sdk/Cargo.toml")
            .lines()
            .find(|line| line.starts_with("wit-bindgen"))
            .unwrap()
            .to_owned();
        project.write(
            "guest/Cargo.toml",
            project.read("guest/Cargo.toml").replace("[dependencies]", &format!("[dependencies]\n{bindgen}")),
        );
        project.write("guest/src/orders.rs", source("orders"));
        Mutex::new(project)
    });
    let project = CRATE.lock();
    // The copy of the SDK has a digest of itself in its manifest.
    let file = kept(&[code, &source("orders"), &project.read("guest/weir-sdk/Cargo.toml")].concat());
    if !file.exists() {
        project.write("guest/src/lib.rs", code);
        project
            .weir(&["build", "guest", "-o", file.to_str().unwrap()])
            .patience(BUILD_PATIENCE)
            .finish()
            .expect_code(0);
    }
    std::fs::read(file).unwrap()
}

pub fn wasm(name: &str) -> Vec<u8> {
    build(&source(name))
}

/// Overwrites each `old` with a `new` of the same length.
pub fn patch(mut wasm: Vec<u8>, old: &str, new: &str) -> Vec<u8> {
    let places: Vec<_> = memchr::memmem::find_iter(&wasm, old).collect();
    assert!(!places.is_empty(), "the file has no `{old}`");
    places.into_iter().for_each(|at| wasm[at..at + old.len()].copy_from_slice(new.as_bytes()));
    wasm
}

fn versioned(name: &str, version: u32) -> Vec<u8> {
    patch(wasm(name), "version mark v000", &format!("version mark v{version:03}"))
}

pub fn tag(version: u32) -> Vec<u8> {
    versioned("tag", version)
}

pub fn tally(version: u32) -> Vec<u8> {
    versioned("tally", version)
}
