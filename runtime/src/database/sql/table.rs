//! What the database says about a table.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Cell, Dialect, Failure, Sql};
use crate::fault::{Fault, Result};
use crate::yaml::suggest;

/// `TABLE` or `SCHEMA.TABLE`, spelt as the database holds it, with no quotes.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct TableName(String);

impl TryFrom<String> for TableName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.splitn(2, '.').any(str::is_empty) || text.contains('\0') {
            return Err(format!("{text:?} is not a table's name; write `TABLE` or `SCHEMA.TABLE`"));
        }
        Ok(Self(text))
    }
}

impl TableName {
    fn parts(&self) -> (Option<&str>, &str) {
        self.0.split_once('.').map_or((None, &self.0), |(schema, name)| (Some(schema), name))
    }

    /// Another table in the same schema.
    pub fn sibling(&self, name: &str) -> Self {
        Self(self.parts().0.map_or(name.to_owned(), |schema| format!("{schema}.{name}")))
    }

    pub fn quoted(&self, dialect: Dialect) -> String {
        let (schema, name) = self.parts();
        schema.map(|schema| dialect.quote(schema) + ".").unwrap_or_default() + &dialect.quote(name)
    }

    fn cells(&self) -> [Cell<'_>; 2] {
        let (schema, name) = self.parts();
        [Cell::Text(schema), name.into()]
    }
}

impl std::fmt::Display for TableName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// What a column needs of its values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holds {
    Bytes,
    /// A boolean that is really a number, and does not know `true` and `false`.
    Flag,
    Time,
    Other,
}

#[derive(Clone)]
pub struct Column {
    pub name: String,
    pub quoted: String,
    pub holds: Holds,
    dialect: Dialect,
    /// In PostgreSQL: without its length, because a cast would cut a long value in silence.
    sql_type: String,
}

impl Column {
    /// As [`Dialect::placeholder`], for a value of this column.
    pub fn placeholder(&self, number: usize) -> String {
        match self.dialect {
            Dialect::Postgres => format!("CAST(${number} AS {})", self.sql_type),
            dialect => dialect.placeholder(number),
        }
    }
}

pub struct Table {
    pub name: TableName,
    pub quoted: String,
    columns: Vec<Column>,
    place: String,
}

const MYSQL_TABLE: &str = "TABLE_SCHEMA = COALESCE(?, DATABASE()) AND TABLE_NAME = ?";

impl Table {
    /// `None` if there is no such table.
    pub fn find(sql: &mut Sql, name: &TableName) -> Result<Option<Self>, Failure> {
        let (dialect, quoted) = (sql.dialect, name.quoted(sql.dialect));
        let rows = match dialect {
            Dialect::MySql => {
                let query =
                    format!("SELECT COLUMN_NAME, DATA_TYPE FROM information_schema.COLUMNS WHERE {MYSQL_TABLE}");
                sql.query(&query, &name.cells())?
            }
            Dialect::Postgres => sql.query(
                "SELECT attname::text, format_type(COALESCE(NULLIF(typbasetype, 0), atttypid), -1) \
                 FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid \
                 WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped",
                &[quoted.as_str().into()],
            )?,
            Dialect::Sqlite => sql.query("SELECT name, lower(type) FROM pragma_table_info(?2, ?1)", &name.cells())?,
        };
        let column = |[name, sql_type]: [String; 2]| {
            let holds = match (dialect, sql_type.as_str()) {
                (Dialect::Postgres, "bytea") | (Dialect::Sqlite, "blob") => Holds::Bytes,
                (Dialect::MySql, "tinyint") | (Dialect::Sqlite, "bool" | "boolean") => Holds::Flag,
                (_, "datetime" | "timestamp" | "timestamp with time zone" | "timestamp without time zone") => {
                    Holds::Time
                }
                _ => Holds::Other,
            };
            Column { quoted: dialect.quote(&name), name, holds, dialect, sql_type }
        };
        let columns: Vec<Column> = rows.into_iter().map(column).collect();
        Ok((!columns.is_empty()).then(|| Self { name: name.clone(), quoted, columns, place: sql.place.clone() }))
    }

    pub fn open(sql: &mut Sql, name: &TableName) -> Result<Self> {
        Self::find(sql, name)?.ok_or_else(|| {
            Fault::stop(format!("{}: table `{name}` does not exist, or this user may not see it", sql.place))
                .help("create it, or correct `table`")
        })
    }

    /// The column of this name, or else one that differs only in case.
    pub fn find_column(&self, name: &str) -> Option<&Column> {
        let exact = self.columns.iter().find(|column| column.name == name);
        exact.or_else(|| self.columns.iter().find(|column| column.name.eq_ignore_ascii_case(name)))
    }

    pub fn column(&self, name: &str) -> Result<Column> {
        self.find_column(name).cloned().ok_or_else(|| {
            let fix = suggest(name, self.columns.iter().map(|column| column.name.as_str()));
            Fault::stop(format!("{}: table `{}` has no column `{name}`; {fix}", self.place, self.name))
        })
    }

    /// MySQL's engine for the table, if that engine cannot roll back.
    pub fn engine_without_transactions(&self, sql: &mut Sql) -> Result<Option<String>, Failure> {
        if sql.dialect != Dialect::MySql {
            return Ok(None);
        }
        let query = format!(
            "SELECT ENGINE FROM information_schema.TABLES JOIN information_schema.ENGINES USING (ENGINE) \
             WHERE {MYSQL_TABLE} AND TRANSACTIONS <> 'YES'"
        );
        Ok(sql.query(&query, &self.name.cells())?.pop().map(|[engine]| engine))
    }

    /// Whether a MySQL table has a unique key of exactly these columns.
    pub fn has_unique_key(&self, sql: &mut Sql, key: &[&Column]) -> Result<bool, Failure> {
        let query = format!(
            "SELECT INDEX_NAME, COLUMN_NAME FROM information_schema.STATISTICS \
             WHERE {MYSQL_TABLE} AND NON_UNIQUE = 0 ORDER BY INDEX_NAME"
        );
        let rows: Vec<[String; 2]> = sql.query(&query, &self.name.cells())?;
        let is_key = |index: &[[String; 2]]| {
            index.len() == key.len() && index.iter().all(|[_, name]| key.iter().any(|column| column.name == *name))
        };
        Ok(rows.chunk_by(|a, b| a[0] == b[0]).any(is_key))
    }
}
