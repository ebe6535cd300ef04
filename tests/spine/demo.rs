//! `weir demo`, which needs no server.
