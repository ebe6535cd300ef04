//! Connecting, and running statements and transactions.

use std::path::Path;

use schemars::JsonSchema;
use serde::Deserialize;
use sqlx::mysql::MySqlConnectOptions;
use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, MySqlConnection, PgConnection, Row, SqliteConnection};

use super::Failure;
use crate::database::{CONNECT_LIMIT, REQUEST_LIMIT, ServerUrl, within};
use crate::fault::Result;
use crate::yaml::suggest;

const POSTGRES_PARAMETERS: [&str; 12] = [
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    MySql,
    Postgres,
    Sqlite,
}

/// `mysql://USER:PASSWORD@HOST/DATABASE`, `postgres://USER:PASSWORD@HOST/DATABASE` or `sqlite:PATH`.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct SqlUrl(#[schemars(with = "String")] Address);

#[derive(Clone)]
enum Address {
    MySql(ServerUrl),
    Postgres(ServerUrl),
    Sqlite(Box<SqliteConnectOptions>),
}

impl TryFrom<String> for SqlUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        const EXAMPLE: &str = "mysql://USER:PASSWORD@HOST:3306/DATABASE";
        if text.starts_with("jdbc:") {
            return Err(format!("remove `jdbc:`, and give the user and password as in `{EXAMPLE}`"));
        }
        if text.starts_with("sqlite:") {
            let options =
                text.parse().map_err(|_| "expected `sqlite:PATH`, with a `?` in the path written as `%3F`")?;
            return Ok(Self(Address::Sqlite(Box::new(options))));
        }
        let url = ServerUrl::parse(&text, &["mysql", "mariadb", "postgres", "postgresql", "sqlite"], EXAMPLE)?;
        if url.with_secrets().scheme().starts_with('m') {
            return Ok(Self(Address::MySql(url)));
        }
        // The driver would log an unknown parameter with its value, which may be a password.
        let is_known = |name: &str| POSTGRES_PARAMETERS.contains(&name) || name.starts_with("options[");
        match url.with_secrets().query_pairs().find(|(name, _)| !is_known(name)) {
            Some((name, _)) => {
                Err(format!("the URL's parameter `{name}` is not known; {}", suggest(&name, POSTGRES_PARAMETERS)))
            }
            None => Ok(Self(Address::Postgres(url))),
        }
    }
}

/// A bound value. A null has a type too, because PostgreSQL fixes types when it prepares.
#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Text(Option<&'a str>),
    Bytes(Option<&'a [u8]>),
}

impl<'a> From<&'a str> for Cell<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Some(text))
    }
}

enum Link {
    MySql(MySqlConnection),
    Postgres(PgConnection),
    Sqlite(SqliteConnection),
}

/// Expands `$body` once for each driver's connection type.
macro_rules! on_link {
    ($link:expr, $connection:ident => $body:expr) => {
        match $link {
            Link::MySql($connection) => $body,
            Link::Postgres($connection) => $body,
            Link::Sqlite($connection) => $body,
        }
    };
}

macro_rules! bound {
    ($statement:expr, $cells:expr) => {
        $cells.iter().fold(sqlx::query(AssertSqlSafe($statement)), |query, cell| match *cell {
            Cell::Text(text) => query.bind(text),
            Cell::Bytes(bytes) => query.bind(bytes),
        })
    };
}

pub struct Sql {
    link: Link,
    pub dialect: Dialect,
    /// The server, for messages.
    pub place: String,
}

impl Sql {
    /// A SQLite file's path is relative to `base`.
    pub fn connect(SqlUrl(address): &SqlUrl, base: &Path) -> Result<Self> {
        let (dialect, place) = match address {
            Address::MySql(url) => (Dialect::MySql, format!("MySQL at {url}")),
            Address::Postgres(url) => (Dialect::Postgres, format!("PostgreSQL at {url}")),
            Address::Sqlite(options) => {
                (Dialect::Sqlite, format!("SQLite at {}", base.join(options.get_filename()).display()))
            }
        };
        let connect = async {
            Ok(match address {
                Address::MySql(url) => Link::MySql(
                    MySqlConnectOptions::from_url(url.with_secrets())?.disable_statement_logging().connect().await?,
                ),
                Address::Postgres(url) => Link::Postgres(
                    PgConnectOptions::from_url(url.with_secrets())?.disable_statement_logging().connect().await?,
                ),
                Address::Sqlite(options) => {
                    let options = options.clone().filename(base.join(options.get_filename()));
                    Link::Sqlite(options.disable_statement_logging().connect().await?)
                }
            })
        };
        let link = Failure::sort(dialect, &place, within(CONNECT_LIMIT, connect))
            .map_err(|failure| failure.doing("connect"))?;
        let mut sql = Self { link, dialect, place };
        if dialect == Dialect::MySql {
            // Otherwise a value that does not fit may be cut or zeroed, with only a warning.
            sql.script("SET SESSION sql_mode = CONCAT(@@sql_mode, ',STRICT_ALL_TABLES')")?;
        }
        Ok(sql)
    }

    /// Runs statements that have no values.
    pub fn script(&mut self, statements: &str) -> Result<(), Failure> {
        let run = async {
            on_link!(&mut self.link, link => sqlx::raw_sql(AssertSqlSafe(statements)).execute(link).await.map(drop))
        };
        Failure::sort(self.dialect, &self.place, within(REQUEST_LIMIT, run))
    }

    /// Runs a statement and counts the rows that it found. One that `recurs` stays prepared.
    pub fn execute(&mut self, statement: &str, cells: &[Cell<'_>], recurs: bool) -> Result<u64, Failure> {
        let run = async {
            on_link!(&mut self.link, link => Ok(bound!(statement, cells).persistent(recurs).execute(link).await?.rows_affected()))
        };
        Failure::sort(self.dialect, &self.place, within(REQUEST_LIMIT, run))
    }

    /// Runs a query whose `N` columns are all text. A null reads as empty.
    pub fn query<const N: usize>(&mut self, query: &str, cells: &[Cell<'_>]) -> Result<Vec<[String; N]>, Failure> {
        let run = async {
            on_link!(&mut self.link, link => {
                let mut rows = Vec::new();
                for row in bound!(query, cells).fetch_all(link).await? {
                    let mut texts = [const { String::new() }; N];
                    for (index, text) in texts.iter_mut().enumerate() {
                        *text = row.try_get_unchecked::<Option<String>, _>(index)?.unwrap_or_default();
                    }
                    rows.push(texts);
                }
                Ok(rows)
            })
        };
        Failure::sort(self.dialect, &self.place, within(REQUEST_LIMIT, run))
    }

    /// Begins a transaction that the server ends if this process falls silent for 10 s, so that a
    /// frozen instance cannot hold its locks against its successor.
    pub fn begin(&mut self) -> Result<(), Failure> {
        self.script(match self.dialect {
            Dialect::MySql => "SET SESSION wait_timeout = 10; BEGIN",
            Dialect::Postgres => {
                "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10s'; SET CONSTRAINTS ALL IMMEDIATE"
            }
            Dialect::Sqlite => "BEGIN IMMEDIATE",
        })
    }

    pub fn commit(&mut self) -> Result<(), Failure> {
        self.end("COMMIT")
    }

    pub fn roll_back(&mut self) -> Result<(), Failure> {
        self.end("ROLLBACK")
    }

    fn end(&mut self, verb: &str) -> Result<(), Failure> {
        match self.dialect {
            Dialect::MySql => self.script(&format!("{verb}; SET SESSION wait_timeout = DEFAULT")),
            Dialect::Postgres | Dialect::Sqlite => self.script(verb),
        }
    }
}

impl Dialect {
    pub fn quote(self, name: &str) -> String {
        match self {
            // SQLite takes an unknown name in double quotes for a string.
            Self::MySql | Self::Sqlite => format!("`{}`", name.replace('`', "``")),
            Self::Postgres => format!("\"{}\"", name.replace('"', "\"\"")),
        }
    }

    /// The placeholder of a statement's `number`-th value, counted from 1. Use each once, in order.
    pub fn placeholder(self, number: usize) -> String {
        match self {
            Self::MySql | Self::Sqlite => "?".to_owned(),
            Self::Postgres => format!("${number}"),
        }
    }

    pub fn as_text(self, expression: &str) -> String {
        format!("CAST({expression} AS {})", if self == Self::MySql { "CHAR" } else { "TEXT" })
    }
}
