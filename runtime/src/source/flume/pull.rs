//! A client of Spark's sink in one Flume agent.
//!
//! Calls go strictly in turn: get, store, acknowledge. The agent answers a get only when it has
//! events, and an acknowledgement sent behind one would wait until its batch had rolled back.

use std::io::{self, ErrorKind};
use std::time::Duration;

use super::avro::{self, Request};
use super::wire::Wire;
use crate::fault::{Fault, Result};
use crate::source::receiver::Inlet;
use crate::source::tcp::{Address, Connection};

/// The agent rolls a batch back after this long.
const REPLY_TIME: Duration = Duration::from_secs(60);

pub fn run(agent: &Address, limit: usize, batch_size: u32, inlet: &Inlet) -> Result<()> {
    let mut client = Client { wire: Wire::new(Connection::to(agent, inlet)?, limit), serial: 0, first: true };
    let failed = |error: io::Error| Fault::retry(format!("cannot pull from the Flume agent at {agent}: {error}"));
    loop {
        // Events that waited for room here would roll back meanwhile, and come twice.
        while !inlet.has_room(REPLY_TIME)? {}
        let result = client.call(&Request::GetEventBatch(batch_size), None).map_err(failed)?;
        let batch = avro::parse_batch(&result).ok_or_else(|| failed(malformed()))?;
        if !batch.error.is_empty() {
            tracing::warn!(%agent, "the agent gave no events: {}", excerpt(batch.error));
            inlet.pause(Duration::from_secs(1))?;
        } else if let Err(fault) = super::store(batch.events, inlet) {
            // If this fails too, the agent rolls the batch back by itself.
            drop(client.call(&Request::Nack(batch.sequence), Some(REPLY_TIME)));
            return Err(fault);
        } else {
            client.call(&Request::Ack(batch.sequence), Some(REPLY_TIME)).map_err(failed)?;
        }
    }
}

struct Client {
    wire: Wire<Connection>,
    serial: u32,
    first: bool,
}

impl Client {
    /// Waits up to `patience` for the reply to begin, and returns its result.
    fn call(&mut self, request: &Request<'_>, patience: Option<Duration>) -> io::Result<Vec<u8>> {
        let first = std::mem::take(&mut self.first);
        self.serial = self.serial.wrapping_add(1);
        self.wire.stream.allow(patience);
        self.wire.send(self.serial, &request.encode(first))?;
        let first_byte = self.wire.first_byte()?.ok_or(ErrorKind::ConnectionReset)?;
        self.wire.stream.allow(patience.or(Some(REPLY_TIME)));
        let reply = self.wire.receive(first_byte)?;
        match avro::parse_reply(&reply.body, first).filter(|_| reply.serial == self.serial) {
            Some(Ok(result)) => Ok(result.to_vec()),
            Some(Err(error)) => Err(io::Error::other(excerpt(error))),
            None => Err(malformed()),
        }
    }
}

fn malformed() -> io::Error {
    io::Error::other("its reply is malformed; check that the address is that of Spark's sink")
}

fn excerpt(text: &[u8]) -> String {
    String::from_utf8_lossy(&text[..text.len().min(200)]).escape_debug().to_string()
}
