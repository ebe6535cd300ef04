//! Offsets in Redis: a hash per topic and group, with a field per partition.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Connected, Offsets, Topics, number};
use crate::database::redis::{Redis, RedisUrl};
use crate::fault::Result;

/// Offsets in a hash, with a field per partition.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RedisStore {
    url: RedisUrl,
    /// The hash's key, with `{topic}` and `{group}` in it. Default: `offset:{topic}:{group}`.
    #[serde(default = "default_key")]
    pub(super) key: String,
}

fn default_key() -> String {
    "offset:{topic}:{group}".to_owned()
}

pub struct Hashes {
    redis: Redis,
    key: String,
    group: String,
}

impl RedisStore {
    pub fn connect(&self, group: String) -> Result<Hashes> {
        Ok(Hashes { redis: Redis::connect(&self.url)?, key: self.key.clone(), group })
    }
}

impl Hashes {
    fn key(&self, topic: &str) -> String {
        self.key.replace("{topic}", topic).replace("{group}", &self.group)
    }
}

impl Connected for Hashes {
    fn load(&mut self, topic: &str, _: i32) -> Result<Offsets> {
        let key = self.key(topic);
        let fields: Vec<(Vec<u8>, Vec<u8>)> =
            self.redis.ask(&format!("read `{key}`"), |redis| redis::cmd("HGETALL").arg(&key).query(redis))?;
        let read = |(field, value): &(Vec<u8>, Vec<u8>)| {
            let partition = number(field, format_args!("a partition in Redis's hash `{key}`"))?;
            Ok((partition, number(value, format_args!("the offset of partition {partition} in Redis's hash `{key}`"))?))
        };
        fields.iter().map(read).collect()
    }

    fn save(&mut self, topics: &Topics) -> Result<()> {
        topics.iter().try_for_each(|(topic, offsets)| {
            let key = self.key(topic);
            self.redis.ask(&format!("write `{key}`"), |redis| redis::cmd("HSET").arg(&key).arg(offsets).exec(redis))
        })
    }
}
