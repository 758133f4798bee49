//! Any bytes, as HTTP/3's control stream and as a request stream.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| overt_http::h3::fuzz(input));
