//! A client of HDFS's REST interface, without Kerberos.
//!
//! Every rename is the strict kind, which fails with an exception. The plain kind reports failure
//! in a successful reply, and moves a folder inside an existing one.

use std::time::Duration;

use serde_json::Value;
use ureq::http::{Method, Request};
use url::Url;

use crate::fault::{Fault, Result};

const DEFAULT_PORT: u16 = 9870;

/// A name node, and who to be there.
pub struct WebHdfs {
    agent: ureq::Agent,
    /// `http://host:port/?user.name=...`. Its query may hold a token, so it is never shown.
    root: Url,
    /// `webhdfs://host:port`.
    name: String,
}

/// An exception that HDFS threw.
struct Refusal {
    exception: String,
    fault: Fault,
}

struct Reply {
    location: Option<String>,
    body: Vec<u8>,
}

impl WebHdfs {
    /// Reads `webhdfs://[user@]host[:port]/path[?parameters]` as a client and a path. The scheme
    /// `swebhdfs` is the same over TLS.
    pub fn parse(text: &str) -> Result<(Self, String), String> {
        let wrong = || "write a WebHDFS address as `webhdfs://user@host:9870/path`".to_owned();
        let (scheme, rest) = text.split_once("://").ok_or_else(wrong)?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_at(rest.find('/').ok_or_else(wrong)?);
        let given = Url::parse(&format!("{scheme}://{authority}")).map_err(|_| wrong())?;
        let (web, port) = if scheme == "swebhdfs" { ("https", DEFAULT_PORT + 1) } else { ("http", DEFAULT_PORT) };
        let server = format!("{}:{}", given.host_str().ok_or_else(wrong)?, given.port().unwrap_or(port));
        let mut root = Url::parse(&format!("{web}://{server}/?{query}")).map_err(|_| wrong())?;
        if path.split('/').any(|name| name == "." || name == ".." || name.contains(':')) {
            return Err("an HDFS path cannot hold `.`, `..` or a colon".to_owned());
        }
        if !root.query_pairs().any(|(name, _)| name == "user.name" || name == "delegation") {
            let named = Some(given.username().to_owned()).filter(|user| !user.is_empty());
            let user =
                named.or_else(|| ["HADOOP_USER_NAME", "USER", "LOGNAME"].iter().find_map(|v| std::env::var(v).ok()));
            root.query_pairs_mut().extend_pairs(user.or_else(account_name).map(|user| ("user.name", user)));
        }
        let tls = ureq::tls::TlsConfig::builder()
            .provider(ureq::tls::TlsProvider::NativeTls)
            .root_certs(ureq::tls::RootCerts::PlatformVerifier);
        let config = ureq::Agent::config_builder()
            .tls_config(tls.build())
            .proxy(None)
            .http_status_as_error(false)
            .max_redirects(0)
            .timeout_connect(Some(Duration::from_secs(5)))
            .timeout_global(Some(Duration::from_secs(120)));
        Ok((Self { agent: config.build().into(), root, name: format!("{scheme}://{server}") }, path.to_owned()))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// A file's content, or `None` if there is no such file.
    pub fn read(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let Some(reply) = present(self.call(Method::GET, "OPEN", path, &[])?)? else { return Ok(None) };
        match reply.location {
            Some(data_node) => Ok(present(self.send(Method::GET, &data_node, &[], "OPEN", path)?)?.map(|r| r.body)),
            None => Ok(Some(reply.body)),
        }
    }

    /// Writes a new file, and its folders; false if the file exists. It is visible while it is written.
    pub fn create(&self, path: &str, content: &[u8]) -> Result<bool> {
        let answer = match self.call(Method::PUT, "CREATE", path, &[("overwrite", "false")])? {
            Ok(reply) => {
                let data_node = reply.location.ok_or_else(|| self.not_hdfs())?;
                self.send(Method::PUT, &data_node, content, "CREATE", path)?
            }
            refused => refused,
        };
        match answer {
            Ok(_) => Ok(true),
            Err(no) if matches!(&*no.exception, "FileAlreadyExistsException" | "AlreadyBeingCreatedException") => {
                Ok(false)
            }
            Err(no) => Err(no.fault),
        }
    }

    /// When a file last changed, in the name node's milliseconds; `None` if there is no such file.
    pub fn modified(&self, path: &str) -> Result<Option<i64>> {
        let Some(reply) = present(self.call(Method::GET, "GETFILESTATUS", path, &[])?)? else { return Ok(None) };
        let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        body["FileStatus"]["modificationTime"].as_i64().map(Some).ok_or_else(|| self.not_hdfs())
    }

    /// Renames atomically, replacing a file or an empty folder.
    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        let parameters = [("destination", to), ("renameoptions", "OVERWRITE")];
        let reply = self.call(Method::PUT, "RENAME", from, &parameters)?.map_err(|no| no.fault)?;
        // A gateway that ignores `renameoptions` answers as for a plain rename.
        match serde_json::from_slice::<Value>(&reply.body) {
            Ok(body) if body["boolean"] == false => Err(Fault::retry(format!("{} did not rename {from}", self.name))),
            _ => Ok(()),
        }
    }

    /// The names in a folder, or `None` if there is no such folder.
    pub fn list(&self, path: &str) -> Result<Option<Vec<String>>> {
        let Some(reply) = present(self.call(Method::GET, "LISTSTATUS", path, &[])?)? else { return Ok(None) };
        let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let statuses = body["FileStatuses"]["FileStatus"].as_array().ok_or_else(|| self.not_hdfs())?;
        Ok(Some(statuses.iter().filter_map(|status| Some(status["pathSuffix"].as_str()?.to_owned())).collect()))
    }

    /// Deletes what is at `path`, if anything. Without `recursive`, a folder that is not empty stays.
    pub fn delete(&self, path: &str, recursive: bool) -> Result<()> {
        match self.call(Method::DELETE, "DELETE", path, &[("recursive", if recursive { "true" } else { "false" })])? {
            Err(refusal) if refusal.exception != "PathIsNotEmptyDirectoryException" => Err(refusal.fault),
            _ => Ok(()),
        }
    }

    fn call(
        &self,
        method: Method,
        op: &str,
        path: &str,
        parameters: &[(&str, &str)],
    ) -> Result<Result<Reply, Refusal>> {
        let mut url = self.root.clone();
        let escaped: Vec<String> =
            path.split('/').map(|name| url::form_urlencoded::byte_serialize(name.as_bytes()).collect()).collect();
        url.set_path(&format!("/webhdfs/v1{}", escaped.join("/").replace('+', "%20")));
        url.query_pairs_mut().append_pair("op", op).extend_pairs(parameters);
        self.send(method, url.as_str(), &[], op, path)
    }

    fn send(&self, method: Method, url: &str, body: &[u8], op: &str, path: &str) -> Result<Result<Reply, Refusal>> {
        let server = Url::parse(url).map_err(|_| self.not_hdfs())?.authority().to_owned();
        let away = |error: ureq::Error| Fault::retry(format!("cannot reach WebHDFS at {server}: {error}"));
        let request = Request::builder().method(&method).uri(url).header("Content-Type", "application/octet-stream");
        let response = match method {
            Method::PUT => self.agent.run(request.body(body).map_err(|_| self.not_hdfs())?),
            _ => self.agent.run(request.body(()).map_err(|_| self.not_hdfs())?),
        };
        let (head, mut body) = response.map_err(away)?.into_parts();
        let body = body.with_config().limit(64 << 20).read_to_vec().map_err(away)?;
        if head.status.is_success() || head.status.is_redirection() {
            let location = head.headers.get("Location").filter(|_| head.status.is_redirection());
            return Ok(Ok(Reply { location: location.and_then(|to| to.to_str().ok()).map(str::to_owned), body }));
        }
        let thrown = &serde_json::from_slice::<Value>(&body).unwrap_or_default()["RemoteException"];
        let exception = thrown["exception"].as_str().unwrap_or_default();
        let cause = thrown["message"].as_str().and_then(|text| text.lines().next()).unwrap_or(head.status.as_str());
        let message = format!("{}{path}: {op} failed: {}", self.name, cause.escape_debug());
        let fault = match (exception, head.status.as_u16()) {
            ("AccessControlException" | "SecurityException", _) | (_, 401) => Fault::stop(message).help(
                "name a user who may write there, as in `webhdfs://user@host:9870/path`; Kerberos is not supported",
            ),
            ("ParentNotDirectoryException" | "InvalidPathException" | "IllegalArgumentException", _) => {
                Fault::stop(message).help("check the path")
            }
            ("", ..500) => self.not_hdfs(),
            _ => Fault::retry(message),
        };
        Ok(Err(Refusal { exception: exception.to_owned(), fault }))
    }

    fn not_hdfs(&self) -> Fault {
        Fault::stop(format!("{} does not answer as WebHDFS does", self.name))
            .help("give the name node's HTTP port, which is 9870 by default")
    }
}

fn present(answer: Result<Reply, Refusal>) -> Result<Option<Reply>> {
    match answer {
        Ok(reply) => Ok(Some(reply)),
        Err(refusal) if refusal.exception == "FileNotFoundException" => Ok(None),
        Err(refusal) => Err(refusal.fault),
    }
}

/// The account's name, for a service whose environment has none. Hadoop asks the same way.
fn account_name() -> Option<String> {
    let output = std::process::Command::new("id").arg("-un").output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8(output.stdout).ok()?.trim().to_owned())
}
