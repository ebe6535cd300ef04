//! End-to-end tests: the real binary against real servers, a module per area.

mod chaos;
mod estate;
mod examples;
mod files;
mod job;
mod once;
mod operate;
mod plugins;
mod servers;
mod set_up;
mod spine;
mod window_agreement;
