//! The test vectors in the documentation are what the code computes.

use super::path::{A, P1, list};
use crate::keys::{Key, Material, SessionHash};
use crate::protect::Session;
use crate::wire::Put;
use crate::*;

/// Bytes that count up from `first`.
fn from<const N: usize>(first: u8) -> [u8; N] {
    std::array::from_fn(|at| first + at as u8)
}

#[test]
fn the_documented_vectors_hold() {
    let (shared, hash) = (Key::new(from(0x00)), SessionHash(from(0x20)));
    let half =
        |read, write| Material { slice: A, read: Key::new(from(read)), write: Some(Key::new(from(write))) };
    let (list, master, mut material) =
        (list(&[[Access::Write, Access::None]]), hash.master(&shared).unwrap(), half(0x40, 0x60));
    let mut vectors = Vec::new();
    let mut note = |name: &str, bytes: &[u8]| vectors.push(format!("{name}={}", hex::encode(bytes)));

    let mut listed = Vec::new();
    list.write(&mut listed);
    listed.numbers::<1>(&[0xff02, 0xff01]);
    note("proxy_list", &listed);
    note("master", &master.0[..]);
    note("client_finished", &master.finished(Direction::Up, &from::<32>(0xc0)).unwrap()[..]);
    note("wrap_1_to_3", &hash.wrap_key(&shared, Party::Client, P1).unwrap()[..]);
    let mut sealed = crate::handshake::write_material(&[material.clone()], &list, 1);
    hash.seal(&shared, Party::Client, P1, &mut sealed).unwrap();
    note("material_1_to_3", &sealed);

    material.mix(&half(0x81, 0xa2));
    for (direction, name) in [(Direction::Up, "up"), (Direction::Down, "down")] {
        let secrets = hash.slice_secrets(&material, direction).unwrap();
        note(&format!("end_{name}"), &hash.end_key(&master, direction).unwrap()[..]);
        note(&format!("cipher_{name}"), &secrets.cipher[..]);
        note(&format!("read_{name}"), &secrets.read[..]);
        note(&format!("write_{name}"), &secrets.write.unwrap()[..]);
    }
    for (suite, name) in Suite::ALL.iter().zip(["blake3", "sha256"]) {
        let session = Session {
            list: list.clone().into(),
            place: 0,
            suite: *suite,
            hash,
            materials: vec![material.clone()],
        };
        let ((_, mut sealer), mut out) = (crate::end::halves(session, &master).unwrap(), BytesMut::new());
        sealer.seal_one(A, b"hello", &from(0xe0), &mut out).unwrap();
        note(&format!("record_{name}"), &out.split());
        sealer.close(&mut out).unwrap();
        note(&format!("close_{name}"), &out);
    }

    let page = include_str!("../../FORMAT.md").split("```vectors").nth(1).unwrap();
    let documented: String = page.split("```").next().unwrap().split_whitespace().collect();
    assert!(documented == vectors.concat(), "the code computes:\n{}", vectors.join("\n"));
}
