//! Sorts a database's errors: a row's fault, the set-up's fault, or worth another try.

use sqlx::Error;
use sqlx::error::DatabaseError;
use sqlx::mysql::MySqlDatabaseError;

use super::Dialect;
use crate::fault::Fault;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cause {
    /// A value breaks a type or a constraint.
    Row,
    Credentials,
    /// A missing table, right or the like.
    SetUp,
    Passing,
}

#[derive(Debug)]
pub struct Failure {
    cause: Cause,
    place: String,
    /// In the database's words.
    pub reason: String,
    /// A row with the same key exists.
    pub is_duplicate: bool,
}

impl Failure {
    /// `None` stands for an answer that did not come in time.
    pub(super) fn sort<T>(dialect: Dialect, place: &str, answer: Option<Result<T, Error>>) -> Result<T, Self> {
        let is_duplicate = matches!(&answer, Some(Err(Error::Database(error))) if error.is_unique_violation());
        let (cause, reason) = match answer {
            Some(Ok(value)) => return Ok(value),
            None => (Cause::Passing, "no answer came in time".to_owned()),
            Some(Err(Error::Database(error))) => (cause(dialect, &*error), error.message().to_owned()),
            Some(Err(error)) => {
                let reason = error.to_string();
                let lasting = match error {
                    Error::Configuration(_) | Error::ColumnDecode { .. } => true,
                    Error::Tls(_) => reason.contains("certificate") || reason.contains("does not support"),
                    _ => false,
                };
                (if lasting { Cause::SetUp } else { Cause::Passing }, reason)
            }
        };
        Err(Self { cause, place: place.to_owned(), reason, is_duplicate })
    }

    /// Whether the statement would succeed without one of its rows.
    pub fn blames_a_row(&self) -> bool {
        self.cause == Cause::Row
    }

    pub fn is_passing(&self) -> bool {
        self.cause == Cause::Passing
    }

    /// `doing` reads on from "cannot".
    pub fn doing(mut self, doing: &str) -> Fault {
        self.reason = format!("cannot {doing}: {}", self.reason);
        self.into()
    }
}

impl From<Failure> for Fault {
    fn from(Failure { cause, place, reason, .. }: Failure) -> Self {
        let message = format!("{place}: {reason}");
        match cause {
            Cause::Passing => Self::retry(message),
            Cause::Credentials => Self::stop(message).help("check the user, password and database in `url`"),
            Cause::Row | Cause::SetUp => Self::stop(message),
        }
    }
}

fn cause(dialect: Dialect, error: &dyn DatabaseError) -> Cause {
    let code = error.code().unwrap_or_default();
    let class = code.get(..2).unwrap_or_default();
    match dialect {
        Dialect::MySql => match (error.try_downcast_ref().map_or(0, MySqlDatabaseError::number), class) {
            // Too many connections for this user, and a server that is starting or stopping.
            (1203 | 1226 | 1053, _) => Cause::Passing,
            // Data truncated, a wrong string or number, a failed check, and a trigger's signal.
            (1265 | 1366 | 3819 | 1644, _) | (_, "22" | "23") => Cause::Row,
            (1044 | 1046 | 1049 | 1130 | 1251, _) | (_, "28") => Cause::Credentials,
            // A column with no default, a generated column, and a view that takes no inserts.
            (1364 | 1906 | 3105 | 1471, _) | (_, "42") => Cause::SetUp,
            _ => Cause::Passing,
        },
        Dialect::Postgres => match (&*code, class) {
            // One key twice in an upsert, an index entry too big, and a trigger's exception.
            ("21000" | "54000" | "P0001", _) | (_, "22" | "23" | "44") => Cause::Row,
            (_, "28" | "3D") => Cause::Credentials,
            (_, "42" | "3F" | "0A") => Cause::SetUp,
            _ => Cause::Passing,
        },
        Dialect::Sqlite => match code.parse::<i32>().unwrap_or(0) & 0xff {
            // Too big, a constraint, and a wrong type.
            18..=20 => Cause::Row,
            // Busy, locked, an I/O error, and a full disk.
            5 | 6 | 10 | 13 => Cause::Passing,
            _ => Cause::SetUp,
        },
    }
}
