//! Who may ask what.
//!
//! On loopback the threat is a web page in the operator's own browser: it can send requests here,
//! and can point a name of its own at this address. Elsewhere it is anybody.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine as _;
use sha2::{Digest, Sha256};

use super::api::Refusal;

pub struct Policy {
    pub is_loopback: bool,
    pub token: Option<String>,
}

const HEADERS: [(header::HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "no-referrer"),
];

fn names_loopback(host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

/// A bearer token, or a browser's password with any user name.
fn presented(authorization: &str) -> Option<Vec<u8>> {
    let (scheme, credentials) = authorization.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(credentials.into());
    }
    let pair = base64::prelude::BASE64_STANDARD.decode(credentials).ok()?;
    Some(pair.splitn(2, |&byte| byte == b':').nth(1)?.to_vec())
}

impl Policy {
    fn check(&self, request: &Request) -> Result<(), Refusal> {
        let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
        let host = text(header::HOST).unwrap_or_default();
        if self.is_loopback && !names_loopback(host) {
            return Err(Refusal::new(
                StatusCode::FORBIDDEN,
                "the `Host` is not this machine; use localhost or 127.0.0.1",
            ));
        }
        let is_foreign = |origin: &str| origin.split_once("://").is_none_or(|(_, own)| !own.eq_ignore_ascii_case(host));
        if ![Method::GET, Method::HEAD].contains(request.method()) && text(header::ORIGIN).is_some_and(is_foreign) {
            return Err(Refusal::new(StatusCode::FORBIDDEN, "a page of another `Origin` may not change anything"));
        }
        // Comparing digests takes the same time however much of the token is right.
        let is_right = |token: &String| {
            text(header::AUTHORIZATION)
                .and_then(presented)
                .is_some_and(|given| Sha256::digest(given) == Sha256::digest(token))
        };
        if !["/healthz", "/readyz"].contains(&request.uri().path()) && !self.token.as_ref().is_none_or(is_right) {
            return Err(Refusal::new(
                StatusCode::UNAUTHORIZED,
                "the token is missing or wrong; set WEIR_TOKEN, or give it as a bearer token or a password",
            ));
        }
        if text(header::TRANSFER_ENCODING).is_some()
            || text(header::CONTENT_LENGTH)
                .is_some_and(|length| length.parse().map_or(true, |length: u64| length > 1024))
        {
            return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, "no request takes a body"));
        }
        Ok(())
    }
}

pub async fn guard(State(policy): State<Arc<Policy>>, request: Request, next: Next) -> Response {
    let mut response = match policy.check(&request) {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    let challenge =
        (response.status() == StatusCode::UNAUTHORIZED).then_some((header::WWW_AUTHENTICATE, "Basic realm=\"Weir\""));
    response
        .headers_mut()
        .extend(HEADERS.into_iter().chain(challenge).map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
