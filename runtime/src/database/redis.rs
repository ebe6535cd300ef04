//! A connection to one Redis server.

use redis::{ErrorKind, RedisError, RedisResult};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{CONNECT_LIMIT, REQUEST_LIMIT, ServerUrl};
use crate::fault::{Fault, Result};

/// `redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE]`, or `rediss://` for TLS.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct RedisUrl(#[schemars(with = "String")] ServerUrl);

impl TryFrom<String> for RedisUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        const EXAMPLE: &str = "redis://:PASSWORD@HOST:6379/0";
        let url = ServerUrl::parse(&text, &["redis", "rediss"], EXAMPLE)?;
        match redis::Client::open(text) {
            Ok(_) => Ok(Self(url)),
            Err(_) => Err(format!("the URL needs a host, and a number as its database, as in `{EXAMPLE}`")),
        }
    }
}

pub struct Redis {
    connection: redis::Connection,
    url: ServerUrl,
}

impl Redis {
    pub fn connect(RedisUrl(url): &RedisUrl) -> Result<Self> {
        let connect = || {
            let client = redis::Client::open(url.with_secrets().as_str())?;
            let mut connection = client.get_connection_with_timeout(CONNECT_LIMIT)?;
            connection.set_read_timeout(Some(CONNECT_LIMIT))?;
            // A server that wants a password says so only when it is asked something.
            redis::cmd("PING").exec(&mut connection)?;
            connection.set_read_timeout(Some(REQUEST_LIMIT))?;
            connection.set_write_timeout(Some(REQUEST_LIMIT))?;
            Ok(connection)
        };
        Ok(Self { connection: connect().map_err(|error| fault(url, "connect", &error))?, url: url.clone() })
    }

    /// `doing` reads on from "cannot".
    pub fn ask<T>(&mut self, doing: &str, request: impl FnOnce(&mut redis::Connection) -> RedisResult<T>) -> Result<T> {
        request(&mut self.connection).map_err(|error| fault(&self.url, doing, &error))
    }
}

fn fault(url: &ServerUrl, doing: &str, error: &RedisError) -> Fault {
    let message = format!("Redis at {url}: cannot {doing}: {error}");
    let says = |text| message.contains(text);
    match (error.kind(), error.code().unwrap_or_default()) {
        (ErrorKind::AuthenticationFailed, _) | (_, "NOAUTH" | "WRONGPASS") => {
            Fault::stop(message).help("check the user and password in `url`")
        }
        (_, "NOPERM") => {
            Fault::stop(message).help("grant this user the commands and keys that docs/connectors.md lists")
        }
        (_, "MOVED" | "ASK" | "CROSSSLOT") => {
            Fault::stop(message).help("use a single server: Redis Cluster is not supported")
        }
        (_, "WRONGTYPE") => Fault::stop(message).help("delete or rename the key that is in the way"),
        _ if says("DB index") || says("certificate verify") => Fault::stop(message).help("correct `url`"),
        (_, "ERR") if !says("max number of clients") => Fault::stop(message),
        _ => Fault::retry(message),
    }
}
