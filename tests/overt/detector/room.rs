//! A detector that runs short of memory for bodies, or of disk.

use std::fs;

use serde_json::json;

use super::client::Client;
use super::server::{ADMIN, WRITE, Watch};
use crate::kit::{Message, Overt, eventually, tool};

#[test]
fn large_bodies_take_turns_and_leave_room_for_usual_ones() {
    let server = Watch::start(json!({}));
    let begin = || {
        let mut wire = server.dial("localhost");
        let fields = format!("Host: localhost\r\n{WRITE}Expect: 100-continue\r\nContent-Length: 65537");
        (wire.send(format!("POST /tests HTTP/1.1\r\n{fields}\r\n\r\n")).head().status(), wire)
    };
    let mut uploads = Vec::from_iter((0..65).map(|_| begin()));
    assert_eq!([uploads[63].0, uploads[64].0], [100, 503]);
    server.test();
    uploads.clear();
    eventually("room", || (begin().0 == 100).then_some(()));
}

#[test]
#[ignore = "needs a mount namespace"]
fn a_detector_that_fills_its_disk_can_still_delete_and_then_goes_on() {
    let folder = Watch::prepare(json!({"database": "disk/watch.db"}));
    fs::create_dir(folder.path().join("disk")).unwrap();
    let script = format!("mount -t tmpfs -o size=6m none disk && exec {} watch", env!("CARGO_BIN_EXE_overt"));
    let command = tool(&folder, &format!("unshare --user --map-root-user --mount sh -c '{script}'"));
    let server = Watch(Overt::start_in(folder, |_| command));

    let mut result = Client::visit(&server.test(), 1).result();
    result["frames"][0]["data"] = "A".repeat(200_000).into();
    let add = || {
        let stored = |answer: Message| {
            assert!(matches!(answer.status(), 201 | 503), "{}", answer.text());
            (answer.status() == 201).then(|| answer.json())
        };
        let test = server.known(&stored(server.call(
            "POST /tests",
            WRITE,
            json!({"client_version": "1", "user_agent": "a"}),
        ))?);
        stored(test.post(&result)).map(|_| test.id)
    };
    let stored = Vec::from_iter(std::iter::from_fn(add).take(100));
    assert!((10..100).contains(&stored.len()), "{}: {}", stored.len(), server.0.read("stderr"));
    server.0.logs(&["ERROR", "its disk is nearly full"]);
    for id in &stored[..8] {
        assert_eq!(server.call(&format!("DELETE /tests/{id}"), ADMIN, "").status(), 204);
    }
    assert!(add().is_some());
}
