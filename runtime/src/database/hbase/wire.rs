//! The few protobuf messages of HBase's client protocol that Weir uses, with only the fields it needs.
//!
//! The protocol is proto2: a field that the server requires is marked so, to be sent even when empty.

use prost::Message;

#[derive(Message)]
pub struct ConnectionHeader {
    #[prost(message, required, tag = 1)]
    pub user: User,
    #[prost(string, required, tag = 2)]
    pub service: String,
}

#[derive(Message)]
pub struct User {
    #[prost(string, required, tag = 1)]
    pub name: String,
}

#[derive(Message)]
pub struct RequestHeader {
    #[prost(uint32, required, tag = 1)]
    pub call: u32,
    #[prost(string, required, tag = 3)]
    pub method: String,
    #[prost(bool, required, tag = 4)]
    pub has_parameter: bool,
    /// The server drops a call that has waited this long.
    #[prost(uint32, required, tag = 7)]
    pub timeout_ms: u32,
}

#[derive(Message)]
pub struct ResponseHeader {
    #[prost(uint32, tag = 1)]
    pub call: u32,
    #[prost(message, optional, tag = 2)]
    pub exception: Option<Exception>,
}

/// Both `ExceptionResponse` and the `NameBytesPair` of a failed action.
#[derive(Clone, Message)]
pub struct Exception {
    #[prost(string, tag = 1)]
    pub class: String,
    #[prost(bytes = "vec", tag = 2)]
    pub stack_trace: Vec<u8>,
}

#[derive(Message)]
pub struct MetaRegionServer {
    #[prost(message, required, tag = 1)]
    pub server: ServerName,
}

#[derive(Message)]
pub struct ServerName {
    #[prost(string, tag = 1)]
    pub host: String,
    #[prost(uint32, tag = 2)]
    pub port: u32,
}

#[derive(Message)]
pub struct RegionInfo {
    #[prost(bytes = "vec", tag = 3)]
    pub start: Vec<u8>,
    #[prost(bytes = "vec", tag = 4)]
    pub end: Vec<u8>,
    #[prost(bool, tag = 6)]
    pub split: bool,
}

#[derive(Message)]
pub struct RegionSpecifier {
    /// 1 for a region's full name.
    #[prost(int32, required, tag = 1)]
    pub kind: i32,
    #[prost(bytes = "vec", required, tag = 2)]
    pub name: Vec<u8>,
}

#[derive(Message)]
pub struct Family {
    #[prost(bytes = "vec", required, tag = 1)]
    pub name: Vec<u8>,
}

#[derive(Message)]
pub struct ScanRequest {
    #[prost(message, optional, tag = 1)]
    pub region: Option<RegionSpecifier>,
    #[prost(message, optional, tag = 2)]
    pub scan: Option<Scan>,
    #[prost(uint64, optional, tag = 3)]
    pub scanner: Option<u64>,
    #[prost(uint32, required, tag = 4)]
    pub rows: u32,
    #[prost(bool, required, tag = 5)]
    pub close: bool,
}

#[derive(Message)]
pub struct Scan {
    #[prost(message, repeated, tag = 1)]
    pub families: Vec<Family>,
    #[prost(bytes = "vec", tag = 3)]
    pub start: Vec<u8>,
    #[prost(bytes = "vec", tag = 4)]
    pub stop: Vec<u8>,
    #[prost(bool, tag = 15)]
    pub reversed: bool,
}

#[derive(Message)]
pub struct ScanResponse {
    #[prost(uint64, optional, tag = 2)]
    pub scanner: Option<u64>,
    #[prost(message, repeated, tag = 5)]
    pub rows: Vec<Row>,
    #[prost(bool, tag = 8)]
    pub more_in_region: bool,
}

#[derive(Message)]
pub struct Row {
    #[prost(message, repeated, tag = 1)]
    pub cells: Vec<Cell>,
}

#[derive(Message)]
pub struct Cell {
    #[prost(bytes = "vec", tag = 1)]
    pub row: Vec<u8>,
    #[prost(bytes = "vec", tag = 3)]
    pub qualifier: Vec<u8>,
    #[prost(bytes = "vec", tag = 6)]
    pub value: Vec<u8>,
}

#[derive(Message)]
pub struct MultiRequest {
    #[prost(message, required, tag = 1)]
    pub region: RegionActions,
}

#[derive(Message)]
pub struct RegionActions {
    #[prost(message, required, tag = 1)]
    pub region: RegionSpecifier,
    #[prost(message, repeated, tag = 3)]
    pub actions: Vec<Action>,
}

#[derive(Message)]
pub struct Action {
    #[prost(uint32, required, tag = 1)]
    pub index: u32,
    #[prost(message, required, tag = 2)]
    pub mutation: Mutation,
}

#[derive(Message)]
pub struct Mutation {
    #[prost(bytes = "vec", required, tag = 1)]
    pub row: Vec<u8>,
    /// 2 for a put.
    #[prost(int32, required, tag = 2)]
    pub kind: i32,
    #[prost(message, repeated, tag = 3)]
    pub families: Vec<FamilyValues>,
    #[prost(uint64, optional, tag = 4)]
    pub timestamp: Option<u64>,
}

#[derive(Message)]
pub struct FamilyValues {
    #[prost(bytes = "vec", required, tag = 1)]
    pub family: Vec<u8>,
    #[prost(message, repeated, tag = 2)]
    pub values: Vec<QualifierValue>,
}

#[derive(Message)]
pub struct QualifierValue {
    #[prost(bytes = "vec", required, tag = 1)]
    pub qualifier: Vec<u8>,
    #[prost(bytes = "vec", required, tag = 2)]
    pub value: Vec<u8>,
}

#[derive(Message)]
pub struct MultiResponse {
    #[prost(message, required, tag = 1)]
    pub region: RegionOutcome,
}

#[derive(Message)]
pub struct RegionOutcome {
    #[prost(message, repeated, tag = 1)]
    pub actions: Vec<ActionOutcome>,
    #[prost(message, optional, tag = 2)]
    pub exception: Option<Exception>,
}

#[derive(Message)]
pub struct ActionOutcome {
    #[prost(uint32, tag = 1)]
    pub index: u32,
    #[prost(message, optional, tag = 3)]
    pub exception: Option<Exception>,
}
