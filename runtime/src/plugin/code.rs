//! A component's machine code, from two compilers.
//!
//! Cranelift's code is what a pipeline runs on, but takes a third of a second to make even for a
//! small plugin. So where a running pipeline waits, Winch makes a draft meanwhile. It is several
//! times slower and needs more stack, so a trap in a draft is never held against the plugin.

use std::sync::{Arc, LazyLock, OnceLock, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use wasmtime::component::Component;
use wasmtime::{Cache, CacheConfig, Config, Engine, Strategy};

/// Winch has the cores to itself for this long. After that, Cranelift's cache may well be quicker.
const HEAD_START: Duration = Duration::from_millis(200);

fn settings() -> Config {
    let mut config = Config::new();
    config.epoch_interruption(true).wasm_backtrace_max_frames(None);
    // Nothing reads these.
    config.generate_address_map(false).native_unwind_info(false);
    config
}

static OPTIMISING: LazyLock<Engine> = LazyLock::new(|| {
    let mut config = settings();
    // A replay must give what the first run gave, on any machine.
    config.relaxed_simd_deterministic(true).cache(crate::authoring::toolchain::cache().and_then(|folder| {
        let mut cache = CacheConfig::new();
        cache.with_directory(std::path::absolute(folder.join("modules")).ok()?);
        // Otherwise the 256th load of a module packs it tighter, which takes 150 MB.
        cache.with_optimized_compression_usage_counter_threshold(u64::MAX);
        Cache::new(cache).ok()
    }));
    Engine::new(&config).expect("wasmtime supports this machine and these settings")
});

/// Only on x86-64 does wasmtime vouch for Winch's sandbox as it does for Cranelift's.
static DRAFTING: LazyLock<Option<Engine>> = LazyLock::new(|| {
    let mut config = settings();
    // In parallel, its functions would queue behind Cranelift's.
    config.strategy(Strategy::Winch).parallel_compilation(false);
    cfg!(target_arch = "x86_64").then(|| Engine::new(&config).ok()).flatten()
});

/// Those that have been needed so far.
pub fn engines() -> impl Iterator<Item = &'static Engine> {
    LazyLock::get(&DRAFTING).into_iter().flatten().chain([&*OPTIMISING])
}

pub fn is_draft(component: &Component) -> bool {
    !Engine::same(component.engine(), &OPTIMISING)
}

pub struct Code {
    /// Emptied once it is optimised.
    wasm: Mutex<Arc<[u8]>>,
    draft: Mutex<Option<Component>>,
    optimised: OnceLock<Result<Component, String>>,
}

impl Code {
    /// Compiles nothing yet.
    pub fn new(wasm: &[u8]) -> Self {
        Self { wasm: Mutex::new(wasm.into()), draft: Mutex::new(None), optimised: OnceLock::new() }
    }

    /// Waits for Cranelift.
    pub fn optimised(&self) -> Result<Component, String> {
        let compile = || {
            let wasm = self.wasm.lock().clone();
            let compiled = Component::new(&OPTIMISING, wasm).map_err(|error| error.root_cause().to_string());
            *self.wasm.lock() = Arc::default();
            if let (Err(why), true) = (&compiled, self.draft.lock().is_some()) {
                tracing::warn!("a plugin stays slow, and will not load at the next start; build it again: {why}");
            }
            compiled
        };
        let optimised = self.optimised.get_or_init(compile).clone();
        self.draft.lock().take_if(|_| optimised.is_ok());
        optimised
    }

    pub fn is_optimised(&self) -> bool {
        self.optimised.get().is_some_and(Result::is_ok)
    }

    /// The draft if there is one, and else [`Self::optimised`].
    pub fn soonest(&self) -> Result<Component, String> {
        let draft = self.draft.lock().clone();
        draft.map_or_else(|| self.optimised(), Ok)
    }

    /// Says whether there is a draft now. Winch lacks some of WebAssembly's extensions.
    pub fn make_draft(&self) -> bool {
        let wasm = self.wasm.lock().clone();
        let compile = std::panic::AssertUnwindSafe(|| Component::from_binary(DRAFTING.as_ref()?, &wasm).ok());
        let made = std::panic::catch_unwind(compile).ok().flatten();
        let mut draft = self.draft.lock();
        *draft = made.filter(|_| self.optimised.get().is_none());
        draft.is_some()
    }

    /// Starts both compilers, and returns when one has finished.
    pub fn race(self: &Arc<Self>) {
        let (finish, finished) = mpsc::channel();
        let start = |compile: fn(&Self) -> bool| {
            let (code, finish) = (self.clone(), finish.clone());
            let thread = std::thread::Builder::new().name("weir-compile".to_owned());
            thread.spawn(move || finish.send(compile(&code)).is_ok()).is_ok()
        };
        let early = start(Self::make_draft).then(|| finished.recv_timeout(HEAD_START).ok()).flatten();
        // Saves can come faster than Cranelift works, and each compilation takes memory.
        static TURN: Mutex<()> = Mutex::new(());
        let optimise = |code: &Self| {
            let _turn = TURN.lock();
            code.optimised().is_ok()
        };
        if !start(optimise) {
            return drop(self.optimised());
        }
        drop(finish);
        early.into_iter().chain(finished).any(|has_code| has_code);
    }
}
