//! From a file's bytes to machine code, cached by hash in memory and on disk.

use std::collections::VecDeque;
use std::sync::LazyLock;

use parking_lot::Mutex;
use wasmtime::component::types::ComponentItem;
use wasmtime::component::{Component, InstancePre};
use wasmtime::{Cache, CacheConfig, Config, Engine};

use super::Kind;
use super::sandbox::{self, Host};

const KEPT_IN_MEMORY: usize = 32;
const PACKAGE: &str = "weir:plugin/";
const VERSION: &str = "1.0.0";

pub fn engine() -> &'static Engine {
    static ENGINE: LazyLock<Engine> = LazyLock::new(|| {
        let mut config = Config::new();
        // A replay must give what the first run gave, on any machine.
        config.epoch_interruption(true).relaxed_simd_deterministic(true).wasm_backtrace_max_frames(None);
        config.cache(crate::authoring::toolchain::cache().and_then(|folder| {
            let mut cache = CacheConfig::new();
            cache.with_directory(std::path::absolute(folder.join("modules")).ok()?);
            Cache::new(cache).ok()
        }));
        Engine::new(&config).expect("wasmtime supports this machine and these settings")
    });
    &ENGINE
}

/// Gives the code ready to instantiate, or why it is no plugin of this kind.
pub fn compile(wasm: &[u8], hash: &str, kind: Kind) -> Result<InstancePre<Host>, String> {
    static COMPILED: Mutex<VecDeque<(String, Component)>> = Mutex::new(VecDeque::new());
    let known = COMPILED.lock().iter().find(|(known, _)| known == hash).map(|(_, component)| component.clone());
    let component = match known {
        Some(component) => component,
        None => {
            let component =
                Component::new(engine(), &*as_component(wasm)?).map_err(|error| invalid(&error.root_cause()))?;
            let mut compiled = COMPILED.lock();
            compiled.truncate(KEPT_IN_MEMORY);
            compiled.push_front((hash.to_owned(), component.clone()));
            component
        }
    };
    check_shape(&component, kind)?;
    sandbox::linker()
        .and_then(|linker| linker.instantiate_pre(&component))
        .map_err(|error| format!("its imports do not match weir:plugin@{VERSION}: {error:#}"))
}

fn invalid(error: &dyn std::fmt::Display) -> String {
    format!("the WebAssembly is damaged, cut short or invalid ({error}); build it again")
}

fn forbidden(import: &str) -> String {
    format!(
        "it imports `{import}`, which is forbidden: a plugin has no files, network, clock or randomness; build it for wasm32-unknown-unknown, or stub WASI out"
    )
}

/// A core module carries its interface in a custom section, from which it is wrapped.
fn as_component(wasm: &[u8]) -> Result<std::borrow::Cow<'_, [u8]>, String> {
    match wasm {
        [0, b'a', b's', b'm', _, _, 1, 0, ..] => return Ok(wasm.into()),
        [0, b'a', b's', b'm', ..] => {}
        _ => return Err("it is not a WebAssembly file; build the plugin with `weir build`".to_owned()),
    }
    for payload in wasmparser::Parser::new(0).parse_all(wasm) {
        if let wasmparser::Payload::ImportSection(imports) = payload.map_err(|error| invalid(&error))?
            && let Some(import) = imports.into_imports().flatten().find(|import| !import.module.starts_with(PACKAGE))
        {
            return Err(forbidden(&format!("{}::{}", import.module, import.name)));
        }
    }
    // The encoder asserts on some malformed sections.
    let wrapped = std::panic::catch_unwind(|| wit_component::ComponentEncoder::default().module(wasm)?.encode());
    let wrapped = wrapped.unwrap_or_else(|_| Err(anyhow::anyhow!("its interface cannot be read")));
    wrapped.map(Into::into).map_err(|error| {
        format!("it is not a plugin for weir:plugin@{VERSION} ({}); build it with `weir build`", error.root_cause())
    })
}

fn check_shape(component: &Component, kind: Kind) -> Result<(), String> {
    let shape = component.component_type();
    let imports = || {
        shape.imports(engine()).filter(|(_, import)| !matches!(import.ty, ComponentItem::Type(_))).map(|(name, _)| name)
    };
    if let Some(import) = imports().find(|name| !name.starts_with(PACKAGE)) {
        return Err(forbidden(import));
    }
    let interface = |name: &'_ str| {
        name.strip_prefix(PACKAGE)
            .and_then(|name| name.split_once('@'))
            .map(|(name, version)| (name.to_owned(), version.to_owned()))
    };
    let exports: Vec<_> = shape.exports(engine()).filter_map(|(name, _)| interface(name)).collect();
    if let Some((_, version)) =
        exports.iter().cloned().chain(imports().filter_map(interface)).find(|(_, version)| version != VERSION)
    {
        return Err(format!(
            "it was built for interface version weir:plugin@{version}, and this Weir has {VERSION}; build it again, or update Weir"
        ));
    }
    let kinds = <Kind as clap::ValueEnum>::value_variants()
        .iter()
        .filter(|kind| exports.iter().any(|(name, _)| *name == kind.to_string()));
    match kinds.collect::<Vec<_>>()[..] {
        ref kinds if kinds.contains(&&kind) => Ok(()),
        [other, ..] => Err(format!("it is a {other} plugin, not a {kind}; write `{other}:` instead of `{kind}:`")),
        [] => Err(format!(
            "it exports no step of weir:plugin@{VERSION}; in Rust, end the crate with `export_{kind}!(YourType);`"
        )),
    }
}
