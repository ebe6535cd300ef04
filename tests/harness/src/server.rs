//! Servers from `scripts/server`, each on free loopback ports with a folder of its own.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::OnceLock;

use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::net::TcpSocket;

use crate::janitor;

pub struct Server {
    name: String,
    address: String,
    env: Vec<(String, String)>,
    /// `None` for a server that somebody else runs.
    folder: Option<TempDir>,
}

impl Server {
    /// The one instance that all tests share, started on first use. To save that wait, name a
    /// server that already runs: `WEIR_TEST_KAFKA=$(scripts/server start kafka)`.
    pub fn shared(name: &str) -> &'static Server {
        static SHARED: Mutex<BTreeMap<String, &OnceLock<Server>>> = Mutex::new(BTreeMap::new());
        let cell = *SHARED.lock().entry(name.into()).or_insert_with(|| Box::leak(Box::default()));
        cell.get_or_init(|| match std::env::var(format!("WEIR_TEST_{}", name.to_uppercase().replace('-', "_"))) {
            Ok(address) => Self { name: name.into(), address, env: Vec::new(), folder: None },
            Err(_) => Self::private(name, ""),
        })
    }

    /// An instance to restart or configure, which stops when dropped. `settings` are extra lines
    /// for its configuration file.
    pub fn private(name: &str, settings: &str) -> Self {
        Self::with_env(name, &[("WEIR_SERVER_SETTINGS", settings)])
    }

    /// A private instance whose script sees these variables.
    pub fn with_env(name: &str, env: &[(&str, &str)]) -> Self {
        let env = env.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        let folder = Some(janitor::folder("server-"));
        let mut server = Self { name: name.into(), address: String::new(), env, folder };
        server.address = server.script("start");
        server
    }

    /// What `scripts/server start` printed.
    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn folder(&self) -> &Path {
        self.folder.as_ref().expect("only a private server has a folder").path()
    }

    /// Kills the server, keeping its data and ports for [`Self::resume`].
    pub fn halt(&self) {
        self.script("halt");
    }

    pub fn resume(&self) {
        self.script("start");
    }

    pub fn restart(&self) {
        self.script("restart");
    }

    fn script(&self, action: &str) -> String {
        let mut command = janitor::command(crate::repo("scripts/server"));
        command.args([action, &self.name]).envs(self.env.clone()).env("WEIR_SERVER_DIR", self.folder());
        let output = command.output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() || std::thread::panicking(), "cannot {action} {}:\n{complaint}", self.name);
        eprint!("{complaint}");
        String::from_utf8_lossy(&output.stdout).trim().into()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.folder.is_some() {
            self.script("stop");
        }
    }
}

/// A loopback port that refuses connections, and that nobody else can take until it is dropped.
pub struct ClosedPort(TcpSocket);

impl ClosedPort {
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self(socket)
    }

    pub fn address(&self) -> String {
        self.0.local_addr().unwrap().to_string()
    }
}
