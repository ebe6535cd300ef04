//! Records through librdkafka, for the clusters and properties that the direct client cannot serve.

mod fetch;
mod produce;

pub use fetch::{Fetcher, Stream};
pub use produce::Producer;
