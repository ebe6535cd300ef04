//! The `_bulk` call. A request that partly fails is still HTTP 200, so each item is judged alone.

use std::io::Write;
use std::time::Duration;

use base64::Engine;
use foldhash::HashSet;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;
use ureq::http::{Method, Request};
use ureq::tls::{RootCerts, TlsConfig, TlsProvider};

use crate::database::{CONNECT_LIMIT, REQUEST_LIMIT, ServerUrl};
use crate::fault::{Fault, Result};
use crate::sink::Rejected;

const REQUEST_BYTES: usize = 5 << 20;
const REQUEST_DOCUMENTS: usize = 5000;
/// The pauses before items that the server was too busy for are sent again.
const PAUSES_MS: [u64; 5] = [50, 200, 500, 1000, 2000];

/// `http://[USER:PASSWORD@]HOST:9200`, or `https://`.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct SearchUrl(#[schemars(with = "String")] ServerUrl);

impl TryFrom<String> for SearchUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        ServerUrl::parse(&text, &["http", "https"], "http://USER:PASSWORD@HOST:9200").map(Self)
    }
}

pub struct Document<'a> {
    pub index: String,
    pub id: String,
    pub version: i64,
    pub json: &'a str,
    /// Its entry and row.
    pub record: (usize, usize),
}

impl Document<'_> {
    fn append_to(&self, body: &mut Vec<u8>) {
        let (index, id, version) = (json!(self.index), json!(self.id), self.version);
        let _ = writeln!(
            body,
            r#"{{"index":{{"_index":{index},"_id":{id},"version":{version},"version_type":"external_gte"}}}}"#
        );
        // Valid JSON has line ends only between its tokens.
        body.extend(self.json.bytes().map(|byte| if byte == b'\n' { b' ' } else { byte }));
        body.push(b'\n');
    }

    fn rejected(&self, reason: String) -> Rejected {
        Rejected { entry: self.record.0, row: self.record.1, reason }
    }
}

#[derive(Deserialize)]
struct Reply {
    items: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    index: Outcome,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Outcome {
    status: u16,
    error: Cause,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Cause {
    #[serde(rename = "type")]
    kind: String,
    reason: Option<String>,
}

enum Verdict {
    /// Written now, or superseded by a later version.
    Held,
    Again,
    Rejected,
    Stop,
}

impl Outcome {
    fn verdict(&self) -> Verdict {
        match (self.status, self.error.kind.as_str()) {
            (200..300, _) | (409, "version_conflict_engine_exception") => Verdict::Held,
            (408 | 429 | 500.., _) | (_, "cluster_block_exception" | "index_closed_exception") => Verdict::Again,
            // These are about the index, so every document would meet them.
            (400, "validation_exception") => Verdict::Stop,
            (400, _) if self.describe().contains("data stream") => Verdict::Stop,
            (400, _) => Verdict::Rejected,
            _ => Verdict::Stop,
        }
    }

    fn describe(&self) -> String {
        let Cause { kind, reason } = &self.error;
        let reason: String = reason.as_deref().unwrap_or_default().chars().take(300).collect();
        if kind.is_empty() {
            format!("HTTP {}", self.status)
        } else {
            format!("HTTP {}, {kind}: {reason}", self.status)
        }
    }
}

pub struct Server {
    agent: ureq::Agent,
    /// With no credentials and no `/` at its end.
    root: String,
    authorization: Option<String>,
    place: String,
}

impl Server {
    pub fn connect(SearchUrl(url): &SearchUrl) -> Result<Self> {
        let config = ureq::Agent::config_builder()
            .tls_config(
                TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(RootCerts::PlatformVerifier).build(),
            )
            .proxy(None)
            .http_status_as_error(false)
            .max_redirects(0)
            .timeout_connect(Some(CONNECT_LIMIT))
            .timeout_global(Some(REQUEST_LIMIT));
        let whole = url.with_secrets();
        let credentials = format!("{}:{}", whole.username(), whole.password().unwrap_or_default());
        let credentials: Vec<u8> = percent_encoding::percent_decode_str(&credentials).collect();
        let server = Self {
            agent: config.build().into(),
            root: format!("{}://{url}{}", whole.scheme(), whole.path().trim_end_matches('/')),
            authorization: (credentials != b":")
                .then(|| format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(credentials))),
            place: format!("Elasticsearch at {url}"),
        };
        match server.send(Method::GET, "/", &[])? {
            // A user who may only write is known, but may not see this page.
            (200 | 403, _) => Ok(server),
            (status, body) => Err(server.refusal(status, &body)),
        }
    }

    fn send(&self, method: Method, path: &str, body: &[u8]) -> Result<(u16, Vec<u8>)> {
        let exchange = || {
            let mut request = Request::builder().method(method).uri(format!("{}{path}", self.root));
            if let Some(authorization) = &self.authorization {
                request = request.header("Authorization", authorization);
            }
            let mut reply = match body {
                [] => self.agent.run(request.body(())?)?,
                _ => self.agent.run(request.header("Content-Type", "application/x-ndjson").body(body)?)?,
            };
            Ok((reply.status().as_u16(), reply.body_mut().with_config().limit(256 << 20).read_to_vec()?))
        };
        exchange().map_err(|error: ureq::Error| match format!("{}: {error}", self.place) {
            message if message.contains("certificate") => {
                Fault::stop(message).help("name its authority's certificate in `SSL_CERT_FILE`")
            }
            message => Fault::retry(message),
        })
    }

    fn refusal(&self, status: u16, body: &[u8]) -> Fault {
        let outcome = Outcome { status, ..serde_json::from_slice(body).unwrap_or_default() };
        let message = format!("{}: {}", self.place, outcome.describe());
        match outcome.verdict() {
            Verdict::Again => Fault::retry(message),
            _ if matches!(status, 401 | 403) => {
                Fault::stop(message).help("check the user and password in `url`, and that user's rights")
            }
            _ => Fault::stop(message).help("check `url`"),
        }
    }

    /// Writes documents in order, and returns those that the server will never take.
    pub fn index(&self, mut documents: &[Document<'_>]) -> Result<Vec<Rejected>> {
        let mut rejected = Vec::new();
        while !documents.is_empty() {
            let mut bytes = 0;
            let fits = |document: &&Document<'_>| {
                bytes += document.json.len();
                bytes <= REQUEST_BYTES
            };
            let (now, later) =
                documents.split_at(documents.iter().take(REQUEST_DOCUMENTS).take_while(fits).count().max(1));
            self.settle(now.iter().collect(), &mut rejected)?;
            documents = later;
        }
        rejected.sort_by_key(|rejected| (rejected.entry, rejected.row));
        Ok(rejected)
    }

    /// Sends one request's worth until each document is held or rejected.
    fn settle(&self, mut pending: Vec<&Document<'_>>, rejected: &mut Vec<Rejected>) -> Result<()> {
        let mut pauses = PAUSES_MS.into_iter();
        loop {
            let mut body = Vec::new();
            pending.iter().for_each(|document| document.append_to(&mut body));
            let items = match self.send(Method::POST, "/_bulk?filter_path=items.*.status,items.*.error", &body) {
                Ok((200, reply)) => {
                    serde_json::from_slice::<Reply>(&reply).map(|reply| reply.items).unwrap_or_default()
                }
                Ok((413, _)) if pending.len() == 1 => {
                    rejected.push(
                        pending[0]
                            .rejected(format!("its {} bytes are more than the server takes (HTTP 413)", body.len())),
                    );
                    return Ok(());
                }
                Ok((413, _)) => {
                    return pending
                        .chunks(pending.len().div_ceil(2))
                        .try_for_each(|half| self.settle(half.to_vec(), rejected));
                }
                Ok((status, reply)) => return Err(self.refusal(status, &reply)),
                Err(fault) => return Err(fault),
            };
            if items.len() != pending.len() {
                return Err(Fault::stop(format!("{}: its reply does not account for each document", self.place))
                    .help("check `url`"));
            }
            let (mut again, mut held, mut busy) = (Vec::new(), HashSet::default(), String::new());
            // Last first, so that a retry never replaces a later document of the same id.
            for (document, Item { index: outcome }) in pending.into_iter().zip(items).rev() {
                let describe = || format!("{}: index `{}`: {}", self.place, document.index, outcome.describe());
                match outcome.verdict() {
                    Verdict::Held => drop(held.insert((&document.index, &document.id))),
                    Verdict::Again if held.contains(&(&document.index, &document.id)) => {}
                    Verdict::Again => {
                        busy = describe();
                        again.push(document);
                    }
                    Verdict::Rejected => rejected.push(document.rejected(outcome.describe())),
                    Verdict::Stop => {
                        return Err(Fault::stop(describe()).help("check `index`, and the user's rights on it"));
                    }
                }
            }
            if again.is_empty() {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(pauses.next().ok_or_else(|| Fault::retry(busy))?));
            pending = again.into_iter().rev().collect();
        }
    }
}
