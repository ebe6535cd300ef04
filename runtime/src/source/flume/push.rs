//! The server that Flume's Avro sink pushes to. A connection's trouble ends that connection alone.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread::JoinHandle;
use std::time::Duration;

use super::avro::{self, Call, Status};
use super::wire::Wire;
use crate::fault::{Fault, Result};
use crate::source::receiver::{Inlet, spawn};
use crate::source::tcp::{Address, Connection};

const ACCEPT_EVERY: Duration = Duration::from_millis(50);
/// For a message to arrive once it has begun, and for its reply to leave.
const MESSAGE_TIME: Duration = Duration::from_secs(60);
/// Well within Flume's 20 s for a request, after which it would resend events that were stored.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(5);

pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    limit: usize,
    most_connections: usize,
}

impl Server {
    pub fn bind(address: &Address, limit: usize, most_connections: usize) -> Result<Self> {
        let bind = || {
            let listener = TcpListener::bind(address.to_string())?;
            listener.set_nonblocking(true)?;
            Ok(Self { address: listener.local_addr()?, listener, limit, most_connections })
        };
        bind().map_err(|error: io::Error| {
            Fault::stop(format!("cannot listen on {address}: {error}"))
                .help("set `listen` to a free port at an address of this machine")
        })
    }

    pub fn run(&self, inlet: &Inlet) -> Result<()> {
        tracing::info!(address = %self.address, "listening for Flume");
        let mut connections: Vec<JoinHandle<()>> = Vec::new();
        while !inlet.stopping() {
            connections.retain(|connection| !connection.is_finished());
            match self.listener.accept() {
                Ok((_, peer)) if connections.len() >= self.most_connections => {
                    tracing::warn!(%peer, "refusing a connection: `max_connections` ({}) are open", connections.len());
                }
                Ok((stream, peer)) => {
                    let (inlet, limit, span) = (inlet.clone(), self.limit, tracing::Span::current());
                    let thread = spawn("weir-flume", move || match serve(stream, limit, &inlet) {
                        Err(error) if !inlet.stopping() => {
                            tracing::warn!(parent: &span, %peer, "closing a connection: {error}")
                        }
                        _ => {}
                    });
                    connections
                        .extend(thread.inspect_err(|fault| tracing::warn!(%peer, "refusing a connection: {fault}")));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => drop(inlet.pause(ACCEPT_EVERY)),
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    drop(inlet.pause(Duration::from_secs(1)));
                }
            }
        }
        connections.into_iter().for_each(|connection| drop(connection.join()));
        Ok(())
    }
}

fn serve(stream: TcpStream, limit: usize, inlet: &Inlet) -> io::Result<()> {
    let mut wire = Wire::new(Connection::new(stream, inlet)?, limit);
    if !wire.stream.has_more()? {
        return Ok(());
    }
    wire.stream.allow(Some(MESSAGE_TIME));
    wire.detect_compression()?;
    let mut first = true;
    while let Some(first_byte) = wire.first_byte()? {
        wire.stream.allow(Some(MESSAGE_TIME));
        let message = wire.receive(first_byte)?;
        let status = match avro::parse_call(&message.body, first) {
            None => return Err(io::Error::other("a frame is malformed, or is no call of Flume's Avro sink")),
            Some(Call::Ping) => None,
            Some(Call::Append(events)) => Some(append(events, inlet).map_err(io::Error::other)?),
        };
        wire.stream.allow(Some(MESSAGE_TIME));
        wire.send(message.serial, &avro::reply(std::mem::take(&mut first), status))?;
        wire.stream.allow(None);
    }
    Ok(())
}

fn append(events: avro::Events<'_>, inlet: &Inlet) -> Result<Status> {
    if inlet.has_room(WAIT_FOR_ROOM)? {
        super::store(events, inlet).map(|()| Status::Ok)
    } else {
        tracing::warn!("the log has reached `max_log_size`; the agent keeps its events until there is room");
        Ok(Status::Failed)
    }
}
