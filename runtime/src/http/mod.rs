//! The dashboard, metrics, health checks and JSON API, over HTTP/1.

mod api;
mod guard;
mod metrics;

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::sync::Semaphore;

use self::guard::Policy;
use crate::connector::io;
use crate::fault::{Fault, Result};
use crate::supervisor::Directory;

pub const DEFAULT_PORT: u16 = 7070;

const MOST_CONNECTIONS: usize = 256;
const MOST_HEAD_BYTES: usize = 16 << 10;
const HEAD_TIME: Duration = Duration::from_secs(5);
/// A connection serves one request, and ends after this whatever its client does.
const CONNECTION_TIME: Duration = Duration::from_secs(30);

const PAGE: [(&str, &str, &str); 6] = [
    ("/", "text/html", include_str!("page/index.html")),
    ("/style.css", "text/css", include_str!("page/style.css")),
    ("/main.js", "text/javascript", include_str!("page/main.js")),
    ("/dom.js", "text/javascript", include_str!("page/dom.js")),
    ("/chart.js", "text/javascript", include_str!("page/chart.js")),
    ("/graph.js", "text/javascript", include_str!("page/graph.js")),
];

/// A bare port is on loopback.
pub fn with_host(address: &str) -> String {
    match address.trim_start_matches(':').parse::<u16>() {
        Ok(port) if !address.starts_with("::") => format!("127.0.0.1:{port}"),
        _ => address.to_owned(),
    }
}

/// Starts serving in the background, and gives the address that it took.
pub fn serve(address: &str, token: Option<String>, directory: Directory) -> Result<SocketAddr> {
    let resolved = with_host(address).to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    let wanted = resolved.ok_or_else(|| {
        Fault::reconfigure(format!("`{address}` is not an address to listen on"))
            .help(format!("write a port, such as {DEFAULT_PORT}, or HOST:PORT"))
    })?;
    let policy = Policy { is_loopback: wanted.ip().is_loopback(), token: token.filter(|token| !token.is_empty()) };
    if !policy.is_loopback && policy.token.is_none() {
        return Err(Fault::reconfigure(format!("{wanted} can be reached from other machines, so it needs a token"))
            .help("set WEIR_TOKEN to a long random text, or listen on 127.0.0.1"));
    }
    let failed =
        |error| Fault::stop(format!("cannot listen on {wanted}: {error}")).help("choose another address for `--http`");
    let listener = io().block_on(tokio::net::TcpListener::bind(wanted)).map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    let page = |router: Router<Directory>, (path, kind, text): (&str, &str, &'static str)| {
        let headers = [(CONTENT_TYPE, format!("{kind}; charset=utf-8"))];
        router.route(path, get(move || async move { (headers, text) }))
    };
    let router = PAGE.into_iter().fold(api::routes(), page).route("/metrics", get(metrics::serve));
    io().spawn(accept(
        listener,
        router.layer(axum::middleware::from_fn_with_state(Arc::new(policy), guard::guard)).with_state(directory),
    ));
    Ok(bound)
}

async fn accept(listener: tokio::net::TcpListener, router: Router) {
    let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(place) = room.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely no file descriptor is left.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let service = TowerToHyperService::new(router.clone());
        tokio::spawn(async move {
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new())
                .header_read_timeout(HEAD_TIME)
                .max_buf_size(MOST_HEAD_BYTES)
                .keep_alive(false);
            drop(tokio::time::timeout(CONNECTION_TIME, http.serve_connection(TokioIo::new(stream), service)).await);
            drop(place);
        });
    }
}
