//! End-to-end tests: the real binary against real servers, a module per area.

mod servers;
