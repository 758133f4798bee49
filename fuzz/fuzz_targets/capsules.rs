//! However capsules are split, they give the same bytes and the same end.
#![no_main]

use futures_util::FutureExt;
use overt_fuzz::source;
use overt_masque::Protocol;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for protocol in [Protocol::Capsules, Protocol::Draft12] {
        let (payload, is_whole) = read(protocol, input, 4096);
        assert!(payload.len() <= input.len());
        assert_eq!((payload, is_whole), read(protocol, input, 1 + input.len() % 7));
    }
});

fn read(protocol: Protocol, input: &[u8], piece: usize) -> (Vec<u8>, bool) {
    let mut stream = protocol.unwrap(source(input, piece));
    let mut reader = stream.reader();
    loop {
        match reader.fill().now_or_never().unwrap() {
            Ok(1..) => {}
            end => return (reader.bytes().into(), end.is_ok()),
        }
    }
}
