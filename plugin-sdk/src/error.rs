//! A record's error.

use std::fmt;

/// What a plugin's methods return.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why one record or key could not be processed. The step's `on_error` decides what follows.
///
/// Any standard error converts with `?`, and [`bail!`](crate::bail) returns a message.
#[derive(Debug, PartialEq, Eq)]
pub struct Error(pub(crate) String);

impl Error {
    /// An error with this message.
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

/// Returns an [`Error`], formatted as by `format!`.
#[macro_export]
macro_rules! bail {
    ($($message:tt)*) => {
        return ::core::result::Result::Err($crate::Error::new(::std::format!($($message)*)))
    };
}
