//! One connection to MySQL, MariaDB, PostgreSQL or SQLite, and what differs between them.
//!
//! Invariant: statements are made only of fixed text, quoted names and placeholders. Every value
//! is bound, as text or bytes, and the database converts it to the column's type.

mod connection;
mod failure;
mod table;

pub use connection::{Cell, Dialect, Sql, SqlUrl};
pub use failure::Failure;
pub use table::{Column, Holds, Table, TableName};
