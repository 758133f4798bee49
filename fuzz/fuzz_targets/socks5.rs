//! The messages of SOCKS5, and PROXY headers: each takes no byte but its own, and is not found sooner.
#![no_main]

use std::fmt::Debug;
use std::io;

use overt_net::{Balanced, socks};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check(socks::greeting, input);
    check(socks::login, input);
    check(Balanced::parse, input);
    // Nothing says where a request with an unknown type of address ends.
    if !matches!(socks::request(input), Ok(Some((Err(socks::Reply::AddressTypeNotSupported), _)))) {
        check(socks::request, input);
    }
});

fn check<T: Debug + PartialEq>(parse: impl Fn(&[u8]) -> io::Result<Option<(T, usize)>>, input: &[u8]) {
    if let Ok(Some((message, size))) = parse(input) {
        assert_eq!(parse(&input[..size]).unwrap(), Some((message, size)));
        for cut in [size / 2, size - 1] {
            assert_eq!(parse(&input[..cut]).unwrap(), None);
        }
    }
}
