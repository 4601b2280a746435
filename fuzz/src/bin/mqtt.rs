#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| encgate_fuzz::targets::mqtt::check(input));
